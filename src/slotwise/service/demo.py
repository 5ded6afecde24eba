"""Simulated visitors for `slotwise serve --demo`."""

import asyncio
import itertools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats
from slotwise.experiments.shops import SHOPS
from slotwise.fitting.model import Model
from slotwise.live.deciding.calls import Call
from slotwise.live.deciding.decisions import Decision
from slotwise.live.orders.checking import checked_order
from slotwise.market import choose
from slotwise.service.dispatcher import Dispatcher
from slotwise.service.placements import Placements

_VISITORS_A_TICK, _TICK = 50, 0.01
_MOST_CANDIDATES = 100


class Demo:
    """A carousel of the shop `popular`; or of the user's catalog, with appeals made up for it."""

    def __init__(
        self,
        placements: Placements,
        catalog: Path | None,
        settings: Mapping[str, Any],
        model: Model | None,
        seed: int,
    ) -> None:
        shop, self._generator = SHOPS["popular"].draw(seed), np.random.default_rng(seed)
        listed, market = shop.lists.products[0], shop.first
        products = catalog or {f"product-{at}": market.revenue[at] for at in listed}
        usual = {"slots": market.slots, "wait": 0.5, "holdout": 0.2}
        self._placement = placements.put("default", products, usual | dict(settings), model)
        self._shop, self._visitors = placements.shop, itertools.count()
        learner = self._placement.learner
        self._candidates = learner.catalog.ids[:_MOST_CANDIDATES]
        self._index = {item: at for at, item in enumerate(self._candidates)}
        appeal, self._conversion = shop.lists.appeal[0], shop.lists.conversion[0]
        made_up = self._generator.lognormal(-3.0, 0.8, len(self._index))
        effects = np.arange(1.0, learner.settings.slots + 1) ** -0.65
        self._attraction: Floats = np.outer(made_up if catalog else appeal, effects)
        choose(self._attraction, np.zeros(1, np.int64), 0.5)  # compiled now, and not while serving

    async def __call__(self, dispatcher: Dispatcher) -> None:
        while dispatcher.placements.loaded.get("default") is self._placement:
            await dispatcher.in_turn("default", self._visit)
            await asyncio.sleep(_TICK)

    def _visit(self) -> None:
        outcomes, clicks, orders = [], [], []
        visitors = [str(next(self._visitors)) for _ in range(_VISITORS_A_TICK)]
        calls = [Call(candidates=self._candidates, visitor=visitor) for visitor in visitors]
        for visitor, decision in zip(visitors, self._placement.decide(calls), strict=True):
            assert isinstance(decision, Decision)
            items = np.array([self._index.get(item or "", EMPTY) for item in decision.items])
            slot, bought = choose(self._attraction, items, self._generator.random()), None
            if slot != NO_PURCHASE:
                clicks.append({"id": decision.id, "event": "click", "item": decision.items[slot]})
                if self._generator.random() < self._conversion[items[slot]]:
                    bought = decision.items[slot]
                    orders.append(
                        checked_order(visitor, [{"item": bought}], visitor, None, time.time())
                    )
            outcomes.append((decision.id, bought))
        if self._placement.learner.settings.wait:
            self._placement.track([clicks])
        self._placement.record(outcomes)
        self._shop.send(orders)
