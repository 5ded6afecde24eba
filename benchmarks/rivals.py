"""Vowpal Wabbit and a LightGBM ranker in the six shops."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.shop_peers import VW_SETTINGS, peer
from benchmarks.shops import SHOPS, VIEWS
from benchmarks.tools import table, text

SETTINGS = {"Vowpal Wabbit": VW_SETTINGS, "LightGBM": [0.02, 0.1, 0.3]}
RUNS = 3


def report(seed=REPORT):
    yield "## What a shop would pick instead"
    yield text(f"""
        Revenue ÷ the shop's order's after {VIEWS:,} views, and in brackets the lowest point of the
        mean from 10,000 on, over the same {RUNS} shops and visitors for all. Both peers get each
        candidate's id, log price, log rank and score. Vowpal Wabbit is `--ccb_explore_adf`,
        rewarded by price. LightGBM is LambdaMART with its correction for position and sales weighed
        by price, retrained every 10,000 views; it shuffles a share of its pages. Each peer has, in
        each shop, whichever setting did best in one further shop of that kind:
        {", ".join(f"`{setting}`" for setting in VW_SETTINGS)} for Vowpal Wabbit, and shuffling 2%,
        10% or 30% for LightGBM. `auto` has its defaults.""")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        columns = [
            [curves("auto", None, shop, seed, RUNS) for shop in SHOPS],
            *([*pool.map(tuned, [name] * 6, SHOPS, [seed] * 6)] for name in SETTINGS),
        ]
    cells = ([f"{mean[-1]:.2f} ({mean.min():.2f})" for mean in column] for column in columns)
    yield table(["shop", "`auto`", *SETTINGS], zip(SHOPS, *cells, strict=True))


def tuned(name, shop, seed):
    trials = [curves(name, setting, shop, seed + 1, 1)[-1] for setting in SETTINGS[name]]
    return curves(name, SETTINGS[name][np.argmax(trials)], shop, seed, RUNS)


def curves(name, setting, shop, seed, runs):
    policy = name if setting is None else peer(name, setting)
    run = sw.simulate(shop, {name: policy}, VIEWS, runs, seed, progress=False)
    return run.against_order[name][:, run.rounds >= 10_000].mean(axis=0)
