"""The API under /v1."""

import json
import time
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import Body, FastAPI, Path
from fastapi.responses import JSONResponse, Response

from slotwise.errors import InputError
from slotwise.live.asking import Ask
from slotwise.live.beliefs import beliefs
from slotwise.live.placement import Placement
from slotwise.live.settings import NAME_PATTERN
from slotwise.live.tracked import checked_list
from slotwise.service import bodies
from slotwise.service.dispatcher import Dispatcher
from slotwise.service.metrics import Metrics
from slotwise.service.placements import NotFoundError

Name = Annotated[str, Path(pattern=NAME_PATTERN)]
_PLACEMENT = "/v1/placements/{name}"
_LISTED_PRODUCTS = 100


def add_visitor_routes(app: FastAPI, dispatcher: Dispatcher, metrics: Metrics) -> None:
    @app.post(f"{_PLACEMENT}/decisions", response_model=bodies.DecisionAnswer)
    async def decide(name: Name, body: bodies.DecisionRequest | None = None) -> Response:
        """The layout for one visitor. It is stored before it is answered."""
        started = time.perf_counter()
        decision = await dispatcher.submit(name, "decide", Ask(**vars(body)) if body else Ask())
        metrics.decision_seconds.observe(time.perf_counter() - started)
        return JSONResponse(
            {
                "id": decision.id,
                "items": decision.items,
                "holdout": decision.holdout,
                "notes": decision.notes,
            }
        )

    @app.post(f"{_PLACEMENT}/outcomes", response_model=bodies.OutcomeAnswer)
    async def record(name: Name, body: bodies.OutcomeRequest) -> Response:
        """Report what the visitor bought. Only the status "recorded" changes what is learned."""
        return JSONResponse(
            {"status": await dispatcher.submit(name, "record", (body.id, body.chosen))}
        )

    @app.post(f"{_PLACEMENT}/events", response_model=bodies.EventAnswer | list[bodies.EventAnswer])
    async def track(name: Name, body: Annotated[bodies.Events, Body()]) -> Response:
        """Report a click, a purchase or the slots that were seen; or a list of such events."""
        events = checked_list(body if isinstance(body, list) else [body])
        answers = await dispatcher.submit(name, "track", events)
        if isinstance(body, list):
            return Response(json.dumps(list(map(_status, answers))), media_type="application/json")
        if isinstance(answers[0], InputError):
            raise answers[0]
        return JSONResponse(_status(answers[0]))


def _status(answer: str | InputError) -> dict[str, str]:
    if isinstance(answer, InputError):
        return {"status": "invalid", "detail": str(answer)}
    return {"status": answer}


def add_admin_routes(app: FastAPI, dispatcher: Dispatcher) -> None:
    placements = dispatcher.placements

    async def up_to_date(name: str) -> dict[str, Any]:
        for _ in range(20):  # under load more windows are always closing
            if not await dispatcher.run(lambda: placements.get(name).close_windows(500)):
                break
        return await dispatcher.run(lambda: placements.stats(name), brief=True)

    @app.get("/v1/placements")
    async def list_placements() -> list[str]:
        """The names of all placements."""
        return await dispatcher.run(placements.names)

    @app.put(_PLACEMENT, response_model=bodies.PlacementAnswer)
    async def put_placement(name: Name, body: bodies.PlacementRequest) -> Any:
        """Create a placement, or change its settings or its whole catalog."""
        settings = body.model_dump(exclude_unset=True, exclude={"items"})
        return await dispatcher.run(
            lambda: _described(placements.put(name, bodies.as_catalog(body.items), settings))
        )

    @app.put(f"{_PLACEMENT}/items", response_model=bodies.PlacementAnswer)
    async def put_items(name: Name, body: bodies.ItemsRequest) -> Any:
        """Add these products, or reprice them and bring them back. The others stay as they are."""

        def update() -> dict[str, Any]:
            placements.get(name).update(bodies.as_catalog(body.items))
            return _described(placements.get(name))

        return await dispatcher.run(update)

    @app.delete(f"{_PLACEMENT}/items/{{id:path}}", response_model=bodies.PlacementAnswer)
    async def retire_item(name: Name, id: str) -> Any:
        """Stop showing a product. What was learned about it is kept."""

        def retire() -> dict[str, Any]:
            placement = placements.get(name)
            placement.stats()  # another replica may have added it just now
            if id not in placement.learner.catalog.index:
                raise NotFoundError(f"There is no product {id[:300]!r}.")
            placement.retire([id])
            return _described(placement)

        return await dispatcher.run(retire)

    @app.get(f"{_PLACEMENT}/stats", response_model=bodies.Stats)
    async def stats(name: Name) -> Any:
        """The counters, the revenue, and the lift over the holdout."""
        return await up_to_date(name)

    @app.get(f"{_PLACEMENT}/estimates")
    async def estimates(name: Name) -> dict[str, Any]:
        """The settings, the best layout so far, and what was learned, with 90% intervals."""
        await up_to_date(name)
        return await dispatcher.run(lambda: beliefs(placements.get(name).learner, _LISTED_PRODUCTS))


def _described(placement: Placement) -> dict[str, Any]:
    learner = placement.learner
    products = int(learner.catalog.rules.free.sum())
    return {"name": placement.name, "products": products, "settings": asdict(learner.settings)}
