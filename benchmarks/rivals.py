"""Vowpal Wabbit and a LightGBM ranker in the six shops."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.shop_peers import VW_SETTINGS, peer
from benchmarks.shops import SHOPS, VIEWS
from benchmarks.tools import table, text

SETTINGS = {"auto": [None], "Vowpal Wabbit": VW_SETTINGS, "LightGBM": [0.02, 0.1, 0.3]}


def report(seed=REPORT):
    yield "## What a shop would pick instead"
    yield text(f"""
        Revenue ÷ the shop's order's after {VIEWS:,} views, and in brackets its lowest point from
        10,000 on. Vowpal Wabbit takes an hour for this table, so each figure is one run, with the
        same shop and visitors for all. Both peers get each candidate's id, log price, log rank and
        score. Vowpal Wabbit is `--ccb_explore_adf`, rewarded by price. LightGBM is LambdaMART with
        its correction for position and sales weighed by price, retrained every 10,000 views; it
        shuffles a share of its pages. Each peer's figure is the best of three settings in that very
        run: {", ".join(f"`{setting}`" for setting in VW_SETTINGS)} for Vowpal Wabbit, and shuffling
        2%, 10% or 30% for LightGBM. `auto` has its defaults.""")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        runs = [
            [[pool.submit(curve, name, each, shop, seed) for each in settings] for shop in SHOPS]
            for name, settings in SETTINGS.items()
        ]
    cells = ([_best([run.result() for run in tries]) for tries in column] for column in runs)
    yield table(["shop", "`auto`", *list(SETTINGS)[1:]], zip(SHOPS, *cells, strict=True))


def curve(name, setting, shop, seed):
    policy = name if setting is None else peer(name, setting)
    run = sw.simulate(shop, {name: policy}, VIEWS, 1, seed, progress=False)
    return run.against_order[name][0, run.rounds >= 10_000]


def _best(curves):
    best = max(curves, key=lambda ratios: ratios[-1])
    return f"{best[-1]:.2f} ({best.min():.2f})"
