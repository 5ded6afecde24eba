"""`auto` against a shop's own order."""

from dataclasses import replace

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.tools import Headline, scaled, table, text
from slotwise.experiments.shops import READING_DOWN, SHOPS

VIEWS, RUNS = scaled(100_000), scaled(20)
SETTLED = VIEWS // 10  # before this, revenue so far is mostly chance
UNLIKE = {
    "price changes nothing": {"price_response": 0.0},
    "0.5% buy": {"clicking": 0.035},
    "visitors read down and stop": {"habit": READING_DOWN},
}
FLOOR_HEADER = ["lowest mean", "runs that stay above 0.93", "worst run"]


def report(seed=REPORT):
    yield "## Against a shop's own order"
    yield from six_shops(seed)
    yield from other_shops(seed)
    yield from broken_promises(seed)


def floor(run):
    """How low revenue so far falls against the shop's order's."""
    ratios = run.against_order["auto"][:, run.rounds >= SETTLED]
    mean, lows = ratios.mean(axis=0).min(), ratios.min(axis=1)
    return f"{mean:.3f}", f"{(lows >= 0.93).sum()} of {len(lows)}", f"{lows.min():.3f}"


def six_shops(seed):
    yield text(f"""
        `auto` runs [the six shops](shops.md#simulated-shops) with default settings, and is told of
        purchases alone. There are {RUNS} runs of {VIEWS:,} views, and each run draws a shop of its
        own. The defaults were chosen on other seeds.""")
    yield text(f"""
        Each figure is the expected revenue so far, divided by that of the shop's order. The gap is
        the one between the shop's order and the best layouts. The last three columns show how low
        the figure falls, checked every 500 views from {SETTLED:,} on.""")
    yield from gaps("purchases", seed)


def gaps(visitors, seed):
    """Yields the table, and returns each shop's simulation."""
    rows, runs = [], {}
    for name in SHOPS:
        run = sw.simulate(name, "auto", VIEWS, RUNS, seed, progress=False, visitors=visitors)
        runs[name] = run
        (row,), best = run.summary(), run.best_against_order[:, -1]
        gap = row["gap_closed"]
        error = np.std(run.against_order["auto"][:, -1] - gap * best, ddof=1) / (best.mean() - 1)
        closed = f"{gap:.2f} ± {error / RUNS**0.5:.2f}"
        rows.append(
            (name, f"{row['against_order']:.2f}", f"{best.mean():.2f}", closed, *floor(run))
        )
    yield table(["shop", "`auto`", "the best", "gap closed ± its error", *FLOOR_HEADER], rows)
    earned = sorted((row[1] for row in rows), key=float)
    yield Headline(
        f"Revenue in six shops, learning from {visitors}",
        f"{earned[0]} to {earned[-1]}",
        "the shop's order",
        "1",
    )
    return runs


def other_shops(seed):
    yield "### Shops unlike these"
    yield text("""
        Each of these changes one thing in `bestsellers`, whose order is the hardest to beat, or in
        `search`, whose score may mislead. The method is the same.""")
    misleading = {"the score sent is the reverse of the truth": {"misleading": True}}
    rows = []
    for name, variants in (("bestsellers", UNLIKE), ("search", misleading)):
        for label, changes in variants.items():
            shop = replace(SHOPS[name], **changes)
            run = sw.simulate(shop, "auto", VIEWS, RUNS, seed, progress=False)
            rows.append((name, label, f"{run.summary()[0]['against_order']:.2f}", *floor(run)))
    yield table(["shop", "change", "at the end", *FLOOR_HEADER], rows)


def broken_promises(seed):
    yield "### How often the risk limit failed"
    yield text("""
        These are 200 runs of 20,000 views of `bestsellers`, where there is little to gain, and so
        little to pay for exploring with. A run fails if its revenue so far ever falls below
        1 − `risk` of the shop's order's, from the view named on.""")
    policies = {risk: f"auto:risk={risk}" for risk in (0.02, 0.05, 1)}
    run = sw.simulate("bestsellers", policies, scaled(20_000), scaled(200), seed, progress=False)
    rows = []
    for risk in policies:
        ratios = run.against_order[str(risk)]
        lows = [ratios[:, run.rounds >= first].min(axis=1) for first in (SETTLED // 10, SETTLED)]
        failed = (f"{np.mean(low < 1 - risk):.1%}" for low in lows)
        rows.append((f"{risk:g}", *failed, f"{lows[1].min():.3f}", f"{ratios[:, -1].mean():.3f}"))
    header = ["`risk`", "failed from 1,000", "from 10,000", "worst from 10,000", "mean at the end"]
    yield table(header, rows)
