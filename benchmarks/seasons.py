"""A `Ranker` on a real shop's demand, beside two simple rules; and what queries bring and cost."""

import os
from functools import partial
from pathlib import Path

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.tools import (
    FOLDER,
    QUICK,
    Headline,
    duration,
    processes,
    scaled,
    side_by_side,
    table,
    text,
)
from slotwise.experiments.seasons.history import PAST_DAYS, read_history
from slotwise.experiments.seasons.players import Live
from slotwise.experiments.seasons.runs import BEST, play_seasons, result_of, usual_players
from slotwise.experiments.seasons.shop import KINDS
from slotwise.experiments.shops import best_logit
from slotwise.reports.seasons import seasons_figure
from tests.shops import Clock

RUNS = 1 if QUICK else 5
ALONE = "slotwise, with no orders"


def report(seed=REPORT):
    yield "## Real demand"
    path = Path(os.environ.get("SLOTWISE_DATA", ""), "online_retail.csv.gz")
    if path.exists():
        history, seeds = read_history(path), range(seed, seed + RUNS)
        yield from the_year(history, seeds)
        yield from in_90_days(history.played_in(90), seeds)
    else:
        yield "Not measured: `SLOTWISE_DATA` does not hold `online_retail.csv.gz`."
    yield from busy_queries(seed)
    yield from request_time()


def play(history, kinds, seeds, players):
    days = scaled(len(history.shares) - PAST_DAYS)
    return play_seasons(history, list(kinds), seeds, days, lambda *_: None, players=players)


def gaps(earnings, names):
    def cell(own, name):
        result = result_of(own, name)
        return f"{result.gap_closed:.2f} ({result.worst_month:.2f})"

    rows = [(name, *(cell(own, name) for own in earnings.values())) for name in names]
    best = (f"{result_of(own, BEST).against_order:.2f}" for own in earnings.values())
    return table(["ranked by", *earnings], [*rows, ("the best ÷ the shop's order", *best)])


def the_year(history, seeds):
    yield text(f"""
        These are [the shops of `simulate`](demand.md#trying-it-on-your-own-orders), built from a
        gift shop's year (Daqing Chen, *Online Retail*, UCI Machine Learning Repository,
        doi:10.24432/C5BW33, CC BY 4.0). The demand is real, and the visitors are simulated. A
        figure is the share of the gap from the shop's order to the best layouts that is closed, as
        the mean of {RUNS} runs. In brackets are the worst four weeks of any run, as revenue ÷ the
        shop's order's. The defaults were chosen on the same demand, with other seeds. But a loss in
        one of these runs led to [the caution on a gain](shops.md#risk), so the worst weeks are no
        unseen test.""")
    earnings = play(history, KINDS, seeds, _with_and_without_orders)
    yield gaps(earnings, ["slotwise", ALONE, "trending", "counting"])
    shown = {kind: {n: own[n] for n in own if n != ALONE} for kind, own in earnings.items()}
    seasons_figure(shown, narrow=False).savefig(FOLDER / "seasons.png", dpi=110)

    def span(name):
        ratios = [result_of(own, name).against_order for own in earnings.values()]
        return f"{min(ratios):.2f} to {max(ratios):.2f}"

    for peer in ("trending", "counting"):
        what = "Revenue ÷ the shop's order's, in four lists with real demand"
        yield Headline(what, span("slotwise"), peer, span(peer))


def _with_and_without_orders(shop, seed):
    return usual_players(shop, seed) | {ALONE: Live(shop, None, seed)}


def in_90_days(history, seeds):
    yield "### The same year in 90 days"
    yield gaps(play(history, KINDS, seeds, usual_players), ["slotwise", "trending", "counting"])
    yield "### Orders that help less"
    yield text("""
        The year is again played in 90 days. Sales that mislead are those of other products, at
        random. Where most sales are this page's, the others are cut to one in 250, and the page's
        own come again in the night's orders, with no visitor.""")
    earnings = play(history, ["weekly", "categories"], seeds, _unkind)
    yield gaps(earnings, list(earnings["weekly"])[:3])


class MostlyThisPage(Live):
    def __init__(self, shop, seed):
        self.sales, self.today = np.random.default_rng(seed).binomial(shop.sales, 0.004), 0
        super().__init__(shop, self.sales, seed)

    def play(self, number, *day):
        self.today = number
        return super().play(number, *day)

    def buy(self, page, product):
        super().buy(page, product)
        self.sales[self.today, product] += 1


def _unkind(shop, seed):
    shuffled = np.random.default_rng(seed).permutation(shop.sales, axis=1)
    return {
        ALONE: Live(shop, None, seed),
        "with sales that mislead": Live(shop, shuffled, seed),
        "where most sales are this page's": MostlyThisPage(shop, seed),
    }


def busy_queries(seed):
    yield "### Busy queries"
    yield text(f"""
        There are 30 queries, each with 30 of 150 products for 16 slots, and 60,000 views. A
        product's relevance to a query is log-normal, and the score that sorts the list is half
        that and half noise. The figure is the gap closed, as the mean of {RUNS} runs.""")
    with processes() as pool:
        closed = [
            np.mean(list(pool.map(partial(_searches, is_named=each), range(seed, seed + RUNS))))
            for each in (True, False)
        ]
    yield table(["with `query`", "without"], [[f"{each:.2f}" for each in closed]])


def _searches(seed, is_named):
    random, clock = np.random.default_rng(seed), Clock()
    prices, effects = random.lognormal(3.4, 0.75, 150), np.arange(1, 17) ** -0.65
    appeal, converting = random.lognormal(0, [[0.8], [0.4]], (2, 150)) * (prices / 30) ** -0.35
    converting, relevance = np.minimum(0.12 * converting, 1), random.normal(size=(30, 30))
    scores = relevance + random.normal(size=(30, 30))
    relevance, scores = (np.take_along_axis(x, np.argsort(-scores), 1) for x in (relevance, scores))
    lists = np.array([random.choice(150, 30, replace=False) for _ in range(30)])
    appeal, worth = appeal[lists] * np.exp(relevance), (prices * converting)[lists]
    appeal *= 0.15 / 0.85 / (appeal[:, :16] @ effects).mean()
    best, totals = best_logit(appeal, worth, effects), np.zeros(3)
    ranker = sw.Ranker(
        dict(enumerate(prices)), 16, candidate_features=["score"], wait=600, clock=clock
    )
    for asked in random.integers(30, size=scaled(60_000)).tolist():
        ids, clock.now = list(map(str, lists[asked])), clock.now + 96
        candidates = {"item": ids, "score": scores[asked]}
        page = ranker.decide(candidates=candidates, query=asked if is_named else None)
        layouts = np.array([list(map(ids.index, page.items)), range(16)])
        clicks = appeal[asked, layouts] * effects
        clicks /= 1 + clicks.sum(axis=1, keepdims=True)
        totals += *(clicks * worth[asked, layouts]).sum(axis=1), best[asked]
        if (slot := clicks[0].cumsum().searchsorted(random.random())) < 16:
            is_sale = random.random() < converting[int(item := page.items[slot])]
            ranker.track(page.id, "purchase" if is_sale else "click", item)
    return (totals[0] - totals[1]) / (totals[2] - totals[1])


def request_time():
    yield "### The time that they take"
    yield text("""
        This times `decide` and `record` in memory, with 100 candidates of 3,000 products for 16
        slots. One placement has 20,000 lines of orders and 500 queries. Each figure is the median
        of five turns of 2,000 requests, after one to warm up.""")
    works = _serving(has_more=False), _serving(has_more=True)
    side_by_side(*works, repeats=1)
    plain, full = side_by_side(*works) / scaled(2_000)
    yield table(
        ["with neither", "with both", "ratio"], [(duration(plain), duration(full), full / plain)]
    )


def _serving(has_more):
    random = np.random.default_rng(0)
    ranker = sw.Ranker(dict(enumerate(random.uniform(5, 50, 3_000))), 16)
    lists = [list(map(str, random.choice(3_000, 100, replace=False))) for _ in range(500)]
    for order, items in enumerate(random.integers(3_000, size=(2_000 * has_more, 10)).tolist()):
        ranker.order(order, [{"item": item} for item in items])

    def work():
        for asked, slot in random.integers([500, 800], size=(scaled(2_000), 2)).tolist():
            query = f"Search number {asked}" if has_more else None
            page = ranker.decide(candidates=lists[asked], query=query)
            ranker.record(page.id, page.items[slot] if slot < 16 else None)

    return work
