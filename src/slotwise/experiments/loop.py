"""One run of one policy: compiled for a built-in policy, and in Python for any other.

Both loops draw the same visitors from the same stream, so every policy meets the same people.
"""

import inspect
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import NO_PURCHASE, Floats, Ints
from slotwise._random import Stream, uniform
from slotwise.compiled import entry_kernel, inlined_kernel
from slotwise.errors import InputError
from slotwise.experiments.scenario import Scenario, World
from slotwise.market import checked_layout, choose, layout_revenue
from slotwise.policies.base import BuiltInPolicy, decide_with, learn_with
from slotwise.policies.protocol import Policy
from slotwise.policies.requests import BOUGHT, IGNORED, UNREPORTED, Lesson, Request

DONE, STOP = 0, 1  # in a run's `signals`: rounds played so far, and a request to give up


class Pending(NamedTuple):
    """The batch whose feedback has not arrived yet."""

    items: Ints  # B×K
    reactions: Ints  # B×K
    kind: Ints  # B: the visitor's row, or in a shop the list that was asked for


def new_pending(batch: int, rounds: Ints, slots: int) -> Pending:
    size = min(batch, rounds[-1] + 1)
    items, reactions = np.empty((2, size, slots), np.int64)
    return Pending(items, reactions, np.empty(size, np.int64))


@inlined_kernel
def pending_lesson(pending: Pending, row: int, request: Request) -> Lesson:
    candidates, context, _, usual, _ = request
    items, reactions = pending.items[row], pending.reactions[row]
    return Lesson(candidates, context, usual, items, reactions, UNREPORTED, context[:0])


def play(
    policy: Policy, scenario: Scenario, visitors: Stream, rounds: Ints, batch: int, signals: Ints
) -> Floats:
    """Cumulative regret after each of `rounds`."""
    regret, world = np.zeros(len(rounds)), scenario.world
    if isinstance(policy, BuiltInPolicy) and _is_unaltered(policy):
        pending = new_pending(batch, rounds, scenario.first.slots)
        request = policy.plain_request
        request = request._replace(context=request.context.copy())
        policy.run(_play_compiled, request, world, visitors, pending, rounds, regret, signals)
    else:
        _play_in_python(policy, scenario, visitors, batch, rounds, regret, signals)
    return regret


def _is_unaltered(policy: BuiltInPolicy) -> bool:
    return all(
        getattr(getattr(policy, step), "__func__", None) is getattr(BuiltInPolicy, step)
        for step in ("propose", "observe")
    )


@entry_kernel
def _next_kind(world: World, visitors: Stream) -> int:
    return int(uniform(visitors) * len(world.taste)) if len(world.taste) > 1 else 0


@entry_kernel
def _visit(world: World, visitors: Stream, now: int, kind: int, items: Ints) -> tuple[int, float]:
    """The slot that this visitor buys from, and the expected revenue that the layout loses."""
    phase = 0
    while now >= world.phase_ends[phase]:
        phase += 1
    case = phase * (len(world.best_revenue) // len(world.phase_ends)) + world.taste[kind]
    attraction = world.attraction[case]
    lost = world.best_revenue[case] - layout_revenue(attraction, world.revenue, items)
    return choose(attraction, items, uniform(visitors)), max(lost, 0.0)


@inlined_kernel
def _introduce(world: World, kind: int, context: Floats) -> None:
    for column in range(len(context)):
        context[column] = world.context[kind, column]


@entry_kernel
def _play_compiled(
    state: Any,
    stream: Stream,
    request: Request,
    world: World,
    visitors: Stream,
    pending: Pending,
    rounds: Ints,
    regret: Floats,
    signals: Ints,
) -> None:
    now, waiting, total = 0, 0, 0.0
    context = request.context
    for checkpoint, stop in enumerate(rounds):
        while now < stop:
            kind, items = _next_kind(world, visitors), pending.items[waiting]
            _introduce(world, kind, context)
            decide_with(state, stream, request, items)
            chosen, lost = _visit(world, visitors, now, kind, items)
            for slot in range(len(items)):
                pending.reactions[waiting, slot] = BOUGHT if slot == chosen else IGNORED
            pending.kind[waiting] = kind
            now, waiting, total = now + 1, waiting + 1, total + lost
            if waiting == len(pending.kind):
                for row in range(waiting):
                    _introduce(world, pending.kind[row], context)
                    learn_with(state, pending_lesson(pending, row, request))
                waiting = 0
            if now % 256 == 0:
                signals[DONE] = now
                if signals[STOP]:
                    return
        regret[checkpoint] = total


def _play_in_python(
    policy: Policy,
    scenario: Scenario,
    visitors: Stream,
    batch: int,
    rounds: Ints,
    regret: Floats,
    signals: Ints,
) -> None:
    world, shape = scenario.world, scenario.first.attraction.shape
    wanted = inspect.signature(policy.propose).parameters
    if "candidates" in wanted and wanted["candidates"].default is inspect.Parameter.empty:
        raise InputError("This policy's propose needs candidates, which only a shop has.")
    wants_context = "context" in wanted
    pending, total, checkpoint = [], 0.0, 0
    for now in range(rounds[-1]):
        kind = _next_kind(world, visitors)
        context = {"context": scenario.visitors[kind]} if wants_context else {}
        items = checked_layout(policy.propose(**context), *shape)
        slot, lost = _visit(world, visitors, now, kind, items)
        pending.append((items, None if slot == NO_PURCHASE else slot, context))
        if len(pending) == batch:
            for items, chosen_slot, context in pending:
                policy.observe(items, chosen_slot, **context)
            pending.clear()
        total += lost
        if now + 1 == rounds[checkpoint]:
            regret[checkpoint], checkpoint = total, checkpoint + 1
        signals[DONE] = now
        if signals[STOP]:
            return
