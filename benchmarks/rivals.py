"""Vowpal Wabbit and a LightGBM ranker in two of the shops."""

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.shop_peers import VW_SETTINGS, peer
from benchmarks.shops import SETTLED, VIEWS
from benchmarks.tools import Headline, geometric_mean, processes, table, text

SHOPS = ("popular", "search")
SETTINGS = {"auto": [None], "Vowpal Wabbit": VW_SETTINGS, "LightGBM": [0.02, 0.1, 0.3]}


def report(seed=REPORT):
    yield "## What a shop would pick instead"
    yield text(f"""
        Each figure is the revenue after {VIEWS:,} views, divided by that of the shop's order. Its
        lowest point from {SETTLED:,} views on is in brackets. Vowpal Wabbit is slow, so there is
        a single run of one carousel and one search page, with the same visitors for all three.
        `auto` has its defaults. Each peer gets the best of three settings in that very run, and is
        given each candidate's id, log price, log rank and score.""")
    yield text(f"""
        Vowpal Wabbit is `--ccb_explore_adf`, rewarded by price. Its settings are
        {", ".join(f"`{setting}`" for setting in VW_SETTINGS)}. LightGBM is LambdaMART with its
        correction for position and with sales weighed by price. It is retrained every 10,000 views,
        and shuffles 2%, 10% or 30% of its pages.""")
    with processes() as pool:
        runs = [
            [[pool.submit(curve, name, each, shop, seed) for each in settings] for shop in SHOPS]
            for name, settings in SETTINGS.items()
        ]
    best = [[_best([run.result() for run in tries]) for tries in column] for column in runs]
    cells = ([f"{ratios[-1]:.2f} ({ratios.min():.2f})" for ratios in column] for column in best)
    yield table(["shop", "`auto`", *list(SETTINGS)[1:]], zip(SHOPS, *cells, strict=True))
    ours, *peers = (f"{geometric_mean([ratios[-1] for ratios in column]):.2f}" for column in best)
    for name, theirs in zip(list(SETTINGS)[1:], peers, strict=True):
        yield Headline("Revenue ÷ the shop's order's, geometric mean of two", ours, name, theirs)


def curve(name, setting, shop, seed):
    policy = name if setting is None else peer(name, setting)
    run = sw.simulate(shop, {name: policy}, VIEWS, 1, seed, progress=False)
    return run.against_order[name][0, run.rounds >= SETTLED]


def _best(curves):
    return max(curves, key=lambda ratios: ratios[-1])
