"""Simulated visitors for `slotwise serve --demo`."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats
from slotwise.fitting.model import Model
from slotwise.live.asking import Ask
from slotwise.live.placement import Decision
from slotwise.market import Market, choose
from slotwise.service.dispatcher import Dispatcher
from slotwise.service.placements import Placements

_VISITORS_A_TICK, _TICK = 20, 0.05


class Demo:
    """The `hotels` market; or a catalog of the user's, with appeals made up for it."""

    def __init__(
        self,
        placements: Placements,
        catalog: Path | None,
        settings: Mapping[str, Any],
        model: Model | None,
        seed: int,
    ) -> None:
        hotels, self._generator = Market.named("hotels"), np.random.default_rng(seed)
        products = catalog or dict(zip(hotels.products, hotels.revenue, strict=True))
        usual = {"slots": 8, "wait": 0, "holdout": 0.2}
        self._placement = placements.put("default", products, usual | dict(settings), model)
        learner = self._placement.learner
        self._index = dict(learner.catalog.index)
        appeal: Any = (
            self._generator.lognormal(-2.5, 0.7, len(self._index)) if catalog else hotels.appeal
        )
        effects = np.arange(1.0, learner.settings.slots + 1) ** -0.45
        self._attraction: Floats = np.outer(appeal, effects)
        choose(self._attraction, np.zeros(1, np.int64), 0.5)  # compiled now, and not while serving

    async def __call__(self, dispatcher: Dispatcher) -> None:
        while True:
            await dispatcher.run(self._visit, brief=True)
            await asyncio.sleep(_TICK)

    def _visit(self) -> None:
        outcomes = []
        for decision in self._placement.decide([Ask()] * _VISITORS_A_TICK):
            assert isinstance(decision, Decision)
            items = np.array([self._index.get(item or "", EMPTY) for item in decision.items])
            slot = choose(self._attraction, items, self._generator.random())
            outcomes.append((decision.id, None if slot == NO_PURCHASE else decision.items[slot]))
        self._placement.record(outcomes)
