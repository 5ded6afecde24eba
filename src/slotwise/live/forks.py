"""A fork must copy no work half done, and no connection: SQLite's locks would go wrong."""

import os
import threading
import time
import weakref
from contextlib import AbstractContextManager, ExitStack
from typing import Any

from slotwise.live.placement import Placement
from slotwise.live.store.database import Store

FORKING = threading.RLock()  # held from the opening of a store until it is a `Forkable`'s
_AT_REST = ExitStack()


class Forkable:
    """For as long as this lives, a fork waits for the placement to rest."""

    def __init__(
        self, placement: Placement, books_turn: AbstractContextManager[Any], store: Store | None
    ) -> None:
        self.placement, self.store = placement, store
        self.locks = placement.turns.slow, placement.turns.serving, books_turn
        _OPEN.add(self)


_OPEN = weakref.WeakSet[Forkable]()


def _before_fork() -> None:
    FORKING.acquire()
    for each in list(_OPEN):
        for lock in each.locks:
            _AT_REST.enter_context(lock)
        if each.store:
            each.store.close()


def _after_fork(is_child: bool) -> None:
    for each in _OPEN if is_child else ():
        if each.placement.is_open:  # a worker needs a random stream of its own
            each.placement.reseed(os.getpid(), time.time_ns())
    _AT_REST.close()
    FORKING.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
