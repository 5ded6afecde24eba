"""One run of one policy in a shop. As in `loop`, every policy meets the same visitors."""

import inspect
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise._compile import entry_kernel, kernel
from slotwise._random import Stream, uniform
from slotwise.errors import InputError
from slotwise.experiments.loop import DONE, STOP, Pending, new_pending
from slotwise.experiments.shops import DrawnShop, Lists
from slotwise.market import checked_layout
from slotwise.optimizer.rules import no_rules
from slotwise.policies import Policy
from slotwise.policies.auto import Auto
from slotwise.policies.base import BuiltInPolicy, Setting, decide_with, learn_with, register_learner
from slotwise.policies.requests import Candidates, Lesson, Request

EARNED, USUAL, BEST = range(3)  # the rows of a run's result


class _Stateless(NamedTuple):
    slots: int


@kernel
def _show_usual(state: _Stateless, stream: Stream, request: Request, items: Ints) -> None:
    for slot, at in enumerate(request.usual):
        items[slot] = at


@kernel
def _learn_nothing(state: _Stateless, lesson: Lesson) -> None:
    pass


register_learner(_Stateless, _show_usual, _learn_nothing)


class ShopOrder(BuiltInPolicy):
    """The candidates as they arrive: what the shop would show without a learner."""

    name = "shop-order"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, _Stateless(setting.slots))


def play_shop(
    policy: Policy,
    shop: DrawnShop,
    risk: float,
    visitors: Stream,
    rounds: Ints,
    batch: int,
    signals: Ints,
) -> Floats:
    """Expected revenue up to each of `rounds`: the policy's, the shop's order's, and the best."""
    lists, slots = shop.lists, shop.first.slots
    rules = no_rules(lists.products.shape[1], slots, fill=True)
    request = Request(_candidates(lists, 0), np.empty(0), rules, np.arange(slots), risk)
    totals = np.zeros((len(rounds), 3))
    if isinstance(policy, Auto | ShopOrder):
        pending = new_pending(batch, rounds, slots)
        policy.run(_play_compiled, request, lists, visitors, pending, rounds, totals, signals)
    else:
        seat = _BuiltInSeat(policy, lists, request) if isinstance(policy, BuiltInPolicy) else None
        _play_in_python(
            seat or _OwnSeat(policy, shop), lists, visitors, batch, rounds, totals, signals
        )
    return np.cumsum(totals, axis=0).T


@entry_kernel
def next_list(lists: Lists, visitors: Stream) -> int:
    low, high, draw = 0, len(lists.demand) - 1, uniform(visitors)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if lists.demand[middle] < draw else (low, middle)
    return low


@entry_kernel
def visit(lists: Lists, visitors: Stream, asked: int, items: Ints, totals: Floats) -> int:
    """The slot that this visitor buys from. Adds the three expected revenues to `totals`."""
    appeal, reach, left, bought = lists.appeal[asked], 1.0, uniform(visitors), NO_PURCHASE
    if not lists.reads_down:
        for slot, at in enumerate(items):
            reach += appeal[at] * lists.effects[slot] if at != EMPTY else 0.0
    for slot, at in enumerate(items):
        if at != EMPTY:
            reach *= 1.0 + appeal[at] if lists.reads_down else 1.0
            chance = appeal[at] * lists.effects[slot] / reach * lists.conversion[asked, at]
            totals[EARNED] += chance * lists.prices[asked, at]
            bought = slot if 0.0 <= left < chance else bought
            left -= chance
    totals[USUAL] += lists.usual_revenue[asked]
    totals[BEST] += lists.best_revenue[asked]
    return bought


@kernel
def _candidates(lists: Lists, asked: int) -> Candidates:
    return Candidates(
        lists.products[asked],
        lists.prices[asked],
        lists.log_prices[asked],
        lists.log_ranks,
        lists.scores[asked],
        lists.price_levels[asked],
        len(lists.log_ranks),
    )


@entry_kernel
def _play_compiled(
    state: Any,
    stream: Stream,
    request: Request,
    lists: Lists,
    visitors: Stream,
    pending: Pending,
    rounds: Ints,
    totals: Floats,
    signals: Ints,
) -> None:
    _, context, rules, usual, risk = request
    now, waiting = 0, 0
    for checkpoint, stop in enumerate(rounds):
        while now < stop:
            asked, items = next_list(lists, visitors), pending.items[waiting]
            request = Request(_candidates(lists, asked), context, rules, usual, risk)
            decide_with(state, stream, request, items)
            pending.chosen_slot[waiting] = visit(lists, visitors, asked, items, totals[checkpoint])
            pending.kind[waiting] = asked
            now, waiting = now + 1, waiting + 1
            if waiting == len(pending.kind):
                for row, asked in enumerate(pending.kind):
                    items, slot = pending.items[row], pending.chosen_slot[row]
                    learn_with(
                        state, Lesson(_candidates(lists, asked), context, usual, items, slot)
                    )
                waiting = 0
            if now % 256 == 0:
                signals[DONE] = now
                if signals[STOP]:
                    return


class _BuiltInSeat:
    """One of the paper's policies, asked as a live placement would ask it."""

    def __init__(self, policy: BuiltInPolicy, lists: Lists, request: Request) -> None:
        if not policy.round_based:
            raise InputError(
                f"{policy.name} repeats its layouts, which a shop's lists do not allow."
            )
        self._policy, self._lists, self._request = policy, lists, request

    def decide(self, asked: int) -> Ints:
        return self._policy.decide(
            self._request._replace(candidates=_candidates(self._lists, asked))
        )

    def learn(self, asked: int, items: Ints, slot: int) -> None:
        _, context, _, usual, _ = self._request
        self._policy.learn(Lesson(_candidates(self._lists, asked), context, usual, items, slot))


class _OwnSeat:
    """A user's policy. Its layouts hold places in the list of candidates that it is given."""

    def __init__(self, policy: Any, shop: DrawnShop) -> None:
        if "candidates" not in inspect.signature(policy.propose).parameters:
            raise InputError("In a shop, a policy's propose and observe must take candidates.")
        self._policy, self._candidates = policy, cache(shop.candidates)
        self._shape = shop.lists.products.shape[1], shop.first.slots

    def decide(self, asked: int) -> Ints:
        return checked_layout(
            self._policy.propose(candidates=self._candidates(asked)), *self._shape
        )

    def learn(self, asked: int, items: Ints, slot: int) -> None:
        chosen_slot = None if slot == NO_PURCHASE else slot
        self._policy.observe(items, chosen_slot, candidates=self._candidates(asked))


def _play_in_python(
    seat: _BuiltInSeat | _OwnSeat,
    lists: Lists,
    visitors: Stream,
    batch: int,
    rounds: Ints,
    totals: Floats,
    signals: Ints,
) -> None:
    pending, checkpoint = [], 0
    for now in range(rounds[-1]):
        asked = next_list(lists, visitors)
        items = seat.decide(asked)
        pending.append((asked, items, visit(lists, visitors, asked, items, totals[checkpoint])))
        if len(pending) == batch:
            for lesson in pending:
                seat.learn(*lesson)
            pending.clear()
        checkpoint += now + 1 == rounds[checkpoint]
        signals[DONE] = now
        if signals[STOP]:
            return
