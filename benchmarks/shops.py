"""`auto` against a shop's own order."""

from dataclasses import replace

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.tools import table, text
from slotwise.experiments.shops import READING_DOWN, SHOPS

VIEWS, RUNS = 100_000, 20
GAP_TARGETS = dict(zip(SHOPS, (0, 0.75, 0.8, 0.8, 0.55, 0.35), strict=True))
UNLIKE = {
    "price changes nothing": {"price_response": 0.0},
    "sales fall as price^−1.5": {"price_response": -1.5},
    "0.5% buy": {"clicking": 0.035},
    "7% buy": {"clicking": 0.5},
    "visitors read down and stop": {"habit": READING_DOWN},
}
FLOOR_HEADER = ["lowest mean", "runs that stay above 0.93", "worst run", "floor"]


def report(seed=REPORT):
    yield "## Against a shop's own order"
    yield from six_shops(seed)
    yield from other_shops(seed)
    yield from broken_promises(seed)


def floor(run):
    """From 10,000 views on, revenue so far must be 0.95 on average and 0.93 in 19 runs of 20."""
    ratios = run.against_order["auto"][:, run.rounds >= 10_000]
    mean, lows = ratios.mean(axis=0).min(), ratios.min(axis=1)
    held = mean >= 0.95 and np.mean(lows >= 0.93) >= 0.95
    above = f"{(lows >= 0.93).sum()} of {len(lows)}"
    return f"{mean:.3f}", above, f"{lows.min():.3f}", "holds" if held else "**missed**"


def six_shops(seed):
    yield text(f"""
        [The six shops](shops.md#simulated-shops), from purchases alone and with default settings:
        {RUNS} runs of {VIEWS:,} views, each with a shop of its own. The defaults were chosen on
        other seeds. Revenue is expected revenue so far ÷ that of the shop's order. The gap is that
        between the shop's order and the best layouts. The floor is judged at every 500 views from
        10,000 on: it asks for a mean of 0.95, and for 0.93 in 19 runs of 20.""")
    yield gaps(GAP_TARGETS, "purchases", seed)


def gaps(wanted, visitors, seed):
    rows = []
    for name, target in wanted.items():
        run = sw.simulate(name, "auto", VIEWS, RUNS, seed, progress=False, visitors=visitors)
        (row,), best = run.summary(), run.best_against_order[:, -1]
        gap = row["gap_closed"]
        error = np.std(run.against_order["auto"][:, -1] - gap * best, ddof=1) / (best.mean() - 1)
        verdict = f"≥ {target:g}, " + ("met" if gap >= target else "**missed**")
        closed = f"{gap:.2f} ± {error / RUNS**0.5:.2f}"
        earned = f"{row['against_order']:.2f}", f"{best.mean():.2f}"
        rows.append((name, *earned, closed, verdict, *floor(run)))
    header = ["shop", "`auto`", "the best", "gap closed ± its error", "target", *FLOOR_HEADER]
    return table(header, rows)


def other_shops(seed):
    yield "### Shops unlike these"
    yield text(f"""
        Each changes one thing in `bestsellers`, whose order is the hardest to beat, or in `search`,
        which has the least to learn from for each product. {RUNS} runs of {VIEWS:,} views.""")
    misleading = {"the score sent is the reverse of the truth": {"misleading": True}}
    rows = []
    for name, variants in (("bestsellers", UNLIKE), ("search", UNLIKE | misleading)):
        for label, changes in variants.items():
            shop = replace(SHOPS[name], **changes)
            run = sw.simulate(shop, "auto", VIEWS, RUNS, seed, progress=False)
            rows.append((name, label, f"{run.summary()[0]['against_order']:.2f}", *floor(run)))
    yield table(["shop", "change", "at the end", *FLOOR_HEADER], rows)


def broken_promises(seed):
    yield "### How often the risk limit failed"
    yield text("""
        200 runs of 20,000 views of `bestsellers`, where there is little to gain and so little to
        explore with. A run fails if its revenue so far is ever below 1 − `risk` of the shop's
        order's, from the view named on.""")
    policies = {risk: f"auto:risk={risk}" for risk in (0.02, 0.05, 0.1, 1)}
    run = sw.simulate("bestsellers", policies, 20_000, 200, seed, progress=False)
    rows = []
    for risk in policies:
        ratios = run.against_order[str(risk)]
        lows = [ratios[:, run.rounds >= first].min(axis=1) for first in (1_000, 10_000)]
        failed = (f"{np.mean(low < 1 - risk):.1%}" for low in lows)
        rows.append((f"{risk:g}", *failed, f"{lows[1].min():.3f}", f"{ratios[:, -1].mean():.3f}"))
    header = ["`risk`", "failed from 1,000", "from 10,000", "worst from 10,000", "mean at the end"]
    yield table(header, rows)
