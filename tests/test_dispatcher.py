"""The queue in front of a placement."""

import asyncio
import threading

import pytest

from slotwise.live.deciding.calls import Call
from slotwise.service import dispatcher
from slotwise.service.placements import Placements


def test_a_full_queue_refuses_more_and_then_drains(monkeypatch):
    placements, may_go_on = Placements(), threading.Event()
    placement = placements.put("shop", {"a": 1}, {"slots": 1})
    decide = placement.decide
    monkeypatch.setattr(placement, "decide", lambda asks: may_go_on.wait() and decide(asks))
    monkeypatch.setattr(dispatcher, "_MOST_WAITING", 2)

    async def overload():
        queue = dispatcher.Dispatcher(placements, deadline=0.2)
        queue.is_ready = True
        with pytest.raises(dispatcher.BusyError, match="no answer"):
            await queue.submit("shop", "decide", Call(None))
        queue.deadline = 10
        waiting = [queue.submit("shop", "decide", Call(key)) for key in "ab"]
        with pytest.raises(dispatcher.BusyError, match="Too many"):
            queue.submit("shop", "decide", Call("c"))
        may_go_on.set()
        assert [decision.id for decision in await asyncio.gather(*waiting)] == ["a", "b"]
        await queue.stop()

    try:
        asyncio.run(overload())
    finally:
        may_go_on.set()
