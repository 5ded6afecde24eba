"""All of a service's placements. Like them, it is for one thread at a time."""

import time
from collections.abc import Mapping
from typing import Any, Self

from slotwise.errors import InputError
from slotwise.fitting.model import Model
from slotwise.live.ledger import MemoryLedger
from slotwise.live.placement import Placement
from slotwise.live.settings import checked_name
from slotwise.live.store import Store

DEFAULT_WAIT = 600.0
MAX_PLACEMENTS = 1_000


class NotFoundError(LookupError):
    pass


class Placements:
    def __init__(self, store: str | None, seed: int = 0, keep_days: float | None = None) -> None:
        self._store = None if store is None else Store(store)
        self._seed, self._keep_days = seed, keep_days
        self.loaded: dict[str, Placement] = {}

    @property
    def is_local(self) -> bool:
        """Is the store so near that waiting for it costs less than handing over to a thread?"""
        return self._store is None or self._store.is_embedded

    def names(self) -> list[str]:
        return self._store.placements() if self._store else sorted(self.loaded)

    def get(self, name: str) -> Placement:
        """Another replica may have created it."""
        if name not in self.loaded:
            if name not in self.names():
                raise NotFoundError(f"There is no placement {name!r}.")
            self._open(name, None, {}, None)
        return self.loaded[name]

    def put(
        self,
        name: str,
        catalog: Any,
        settings: Mapping[str, Any],
        model: Model | None = None,
        restart: bool = False,
    ) -> Placement:
        """Create a placement, or change what is given. `restart` is as for `configure`."""
        names = self.names()
        if checked_name(name) in names:
            self.get(name).configure(settings, catalog, restart)
        elif len(names) >= MAX_PLACEMENTS:
            raise InputError(f"The limit is {MAX_PLACEMENTS:,} placements.")
        else:
            self._open(name, catalog, {"wait": DEFAULT_WAIT, **settings}, model)
        return self.loaded[name]

    def stats(self, name: str) -> dict[str, Any]:
        return self.get(name).stats()

    def load_all(self) -> None:
        for name in self.names():
            self.get(name)

    def try_writing(self) -> None:
        if self._store:
            ledger = self._store.ledger("")
            with ledger.transaction(exclusive=False):
                ledger.count({"recoveries": 1})

    def tidy(self, name: str, most: int) -> bool:
        """Close windows and prune, a little at a time. Returns whether there is more to do."""
        more = self.loaded[name].close_windows(most)
        if self._keep_days is not None:
            more |= self.loaded[name].prune(86_400 * self._keep_days, most) == most
        return more

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._store:
            self._store.close()

    def _open(
        self, name: str, catalog: Any, settings: Mapping[str, Any], model: Model | None
    ) -> None:
        placement = Placement(
            name, self._store.ledger(name) if self._store else MemoryLedger(), time.time
        )
        placement.open(catalog, settings, model, self._seed)
        self.loaded[name] = placement
