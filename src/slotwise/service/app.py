"""The application: routes, errors and background work, behind the guard."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from starlette.types import ASGIApp

from slotwise import __version__
from slotwise.errors import REFUSAL, InputError, StoreError
from slotwise.live.store.ledger import DamageError, NoPlacementError
from slotwise.service import chores
from slotwise.service.bodies import Problem
from slotwise.service.dispatcher import BusyError, Dispatcher, OverloadError
from slotwise.service.guard import Guard, Keys
from slotwise.service.metrics import Metrics
from slotwise.service.pages import add_pages
from slotwise.service.placements import NotFoundError, Placements
from slotwise.service.reads import only_while_awaited
from slotwise.service.routes import add_admin_routes, add_visitor_routes

Background = Callable[[Dispatcher], Coroutine[Any, Any, None]]

_PROBLEMS = {
    400: "The body cannot be parsed",
    401: "An API key is missing or wrong",
    403: "The wrong key, or a request from another web page",
    404: "No such placement or product",
    413: "The body is too large",
    415: "The body is not JSON",
    422: "The request is invalid, or its rules contradict each other",
    503: "The service is overloaded, or its store cannot be used; retry with the same id",
}


def create_app(dispatcher: Dispatcher, keys: Keys | None, extras: Sequence[Background]) -> ASGIApp:
    app = _unguarded(dispatcher, keys, extras)
    if keys:
        document = app.openapi()
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}]
    return Guard(only_while_awaited(app), keys, partial(dispatcher.refuses, is_decision=True))


def _unguarded(dispatcher: Dispatcher, keys: Keys | None, extras: Sequence[Background]) -> FastAPI:
    """`extras` run beside the chores. They may be added until the dispatcher is ready."""
    metrics = Metrics()

    async def begin() -> None:
        while not dispatcher.is_ready:
            await asyncio.sleep(0.05)
        for work in (chores.keep_watch, chores.look_after_placements, chores.prune, *extras):
            dispatcher.start(work(dispatcher))

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        dispatcher.start(begin())
        yield  # the server answers every request under way before it goes on from here
        await dispatcher.stop()

    app = FastAPI(
        title="slotwise",
        version=__version__,
        summary="Decides which products go in which slots, and learns from every visitor.",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        responses={
            status: {"model": Problem, "description": text} for status, text in _PROBLEMS.items()
        },
    )
    add_visitor_routes(app, dispatcher, metrics)
    add_pages(app, dispatcher, metrics, keys)
    add_admin_routes(app, dispatcher)
    for kind in (InputError, NotFoundError, StoreError, RequestValidationError):
        app.add_exception_handler(kind, _problem)
    app.add_exception_handler(400, _unparsed)
    app.add_exception_handler(405, _wrong_method)
    return app


async def _unparsed(*_: Any) -> Response:
    return JSONResponse({"detail": _PROBLEMS[400] + "."}, 400, {REFUSAL: "input"})


async def _wrong_method(request: Request, _: Exception) -> Response:
    """Starlette would name only the methods of the path's first route."""
    routes = (
        route for route in request.app.routes if route.path_regex.match(request.scope["path"])
    )
    allowed = ", ".join(sorted(method for route in routes for method in route.methods))
    return JSONResponse({"detail": f"This route takes {allowed}."}, 405, {"Allow": allowed})


async def _problem(_: Request, error: Exception) -> Response:
    status, detail, headers = 422, str(error), {REFUSAL: "input"}
    if isinstance(error, RequestValidationError):
        faults = sorted(
            error.errors(), key=lambda fault: -len(fault["loc"])
        )  # the most exact first
        detail = "; ".join(f"{_place(fault['loc'])}: {fault['msg']}" for fault in faults[:2])
    elif isinstance(error, NotFoundError | NoPlacementError):
        status, headers = 404, {}
    elif isinstance(error, StoreError):
        status, headers = 503, {"Retry-After": "1"}
        headers |= {REFUSAL: "overload"} if isinstance(error, OverloadError) else {}
        if not isinstance(error, BusyError | DamageError):  # its cause names a host or a path
            detail = "The store cannot be used; retry with the same id."
    return Response(json.dumps({"detail": detail[:2000]}), status, headers, "application/json")


def _place(location: tuple[Any, ...]) -> str:
    """A field's path, without the names that Pydantic gives to the branches of a union."""
    steps = [str(step)[:80] for step in location[1:] or location]
    return ".".join(
        s
        for s in steps
        if "[" not in s and s not in ("int", "str", "bool", "float", "constrained-str")
    )


if __name__ == "__main__":  # the bodies' schemas, from which the JavaScript client gets its types
    schema = _unguarded(Dispatcher(Placements(), 1.0), None, ()).openapi()
    print(json.dumps(schema | {"paths": {}}))
