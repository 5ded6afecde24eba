"""What callers use. Each runs the first stage, and the second if there are clicks."""

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._random import Stream
from slotwise.compiled import entry_kernel, inlined_kernel
from slotwise.policies.auto.conversion import (
    appraise_worth,
    expect_conversions,
    learn_conversions,
    needs_conversion,
    needs_sizes,
    tie_product,
    write_worth,
)
from slotwise.policies.auto.deciding import best_layout
from slotwise.policies.auto.learning import add_lesson
from slotwise.policies.auto.orders import count_orders
from slotwise.policies.auto.product import update_product, wins_are_clicks
from slotwise.policies.auto.refit import derive, refit, release
from slotwise.policies.auto.risk import keep_within_risk, write_standing
from slotwise.policies.auto.state import CLICKS, Funnel
from slotwise.policies.auto.tracking import watch_tracking
from slotwise.policies.requests import BOUGHT, CLICKED, Candidates, Lesson, Request


def decide(funnel: Funnel, stream: Stream, request: Request, items: Ints) -> None:
    first = funnel.first
    candidates, context, rules, usual, risk = request
    hopeful = likely = candidates
    if needs_conversion(first) or needs_sizes(first):
        appraise_worth(funnel, candidates)
        hopeful = _valued(candidates, first.bench.hopeful_worth)
        likely = _valued(candidates, first.bench.worth)
    best_layout(first, stream, Request(hopeful, context, rules, usual, risk), items)
    if len(usual) > 0:
        wins = first.totals[0]["wins"]
        if needs_conversion(first):  # clicks alone cannot show what a page earns
            wins = funnel.conversion.totals[0]["wins"]
        keep_within_risk(first, stream, Request(likely, context, rules, usual, risk), wins, items)


def learn(funnel: Funnel, lesson: Lesson) -> None:
    first, totals = funnel.first, funnel.first.totals[0]
    candidates, context, usual, items, reactions, seen, sizes = lesson
    has_clicks, purchases = totals["stage"] == CLICKS, 0.0
    totals["visitors"] += 1.0
    totals["offered"] += (candidates.offered - totals["offered"]) / totals["visitors"]
    funnel.conversion.totals[0]["visitors"] = totals["visitors"]  # both age with the visitors

    if len(usual) > 0 and (needs_conversion(first) or needs_sizes(first)):
        for layout in (items, usual):
            write_worth(funnel, candidates, layout)
        candidates = _valued(candidates, first.bench.worth)
    winning = CLICKED if wins_are_clicks(first) else BOUGHT
    valued = Lesson(candidates, context, usual, items, reactions, seen, sizes)
    wins = add_lesson(first, valued, winning)
    count_orders(first, lesson)
    if has_clicks:
        purchases = learn_conversions(funnel, lesson)
    watch_tracking(funnel, lesson, wins, purchases)

    if totals["visitors"] >= totals["next_refit"]:
        refit_both(funnel)
        return
    for at in items:
        if at != EMPTY:
            update_product(first, candidates.products[at])
            if has_clicks:
                tie_product(funnel, candidates.products[at])


@inlined_kernel
def _valued(candidates: Candidates, values: Floats) -> Candidates:
    products, _, log_prices, log_ranks, columns, price_level, offered = candidates
    values = values[: len(products)]
    return Candidates(products, values, log_prices, log_ranks, columns, price_level, offered)


@entry_kernel
def refit_both(funnel: Funnel) -> None:
    refit(funnel.first)
    if funnel.first.totals[0]["stage"] == CLICKS:
        for item, seen in enumerate(funnel.conversion.evidence.seen):
            if seen:
                tie_product(funnel, item)
        expect_conversions(funnel)
        refit(funnel.conversion)
    write_standing(funnel)


@entry_kernel
def derive_both(funnel: Funnel) -> None:
    derive(funnel.first)
    derive(funnel.conversion)


@entry_kernel
def release_both(funnel: Funnel, item: int) -> None:
    release(funnel.first, item)
    release(funnel.conversion, item)
