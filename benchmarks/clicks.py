"""Clicks, baskets and returning visitors."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import slotwise as sw
from slotwise._random import new_stream
from slotwise.experiments.shop_loop import BEST, EARNED, play_shop
from slotwise.experiments.shops import BROWSING, DrawnShop, Lists
from slotwise.policies.requests import NO_ORDER, Description, priced


def click_regret(log, runs, seed):
    """Each query's mean regret in clicks after 10,000 views."""
    rows = pl.read_csv(Path(os.environ["SLOTWISE_DATA"], "click_benchmarks.csv"))
    queries = rows.filter(log=log).sort("index").partition_by("query")
    jobs = [
        (*(query.filter(kind=kind)["value"].to_numpy() for kind in ("item", "position")), seed, run)
        for number, query in enumerate(queries)
        for run in range(number * runs, (number + 1) * runs)
    ]
    with ThreadPoolExecutor(2) as pool:
        return np.reshape(list(pool.map(_click_run, jobs)), (-1, runs)).mean(axis=1)


def _click_run(job):
    appeal, effects, *seeds = job
    appeal, slots = np.random.default_rng(seeds).permutation(appeal), len(effects)
    ones, best = np.ones((1, len(appeal))), np.sort(appeal)[-slots:] @ np.sort(effects)
    lists = Lists(
        demand=np.ones(1),
        products=np.arange(len(appeal))[None],
        prices=ones,
        log_prices=0 * ones,
        price_levels=np.zeros(1),
        log_ranks=NO_ORDER,
        scores=np.zeros((1, len(appeal), 0)),
        appeal=appeal[None],
        conversion=ones,  # so that what is earned is the clicks
        effects=effects.copy(),
        habit=BROWSING,
        sends_clicks=True,
        usual_revenue=np.zeros(1),
        best_revenue=np.array([best]),
    )
    policy = sw.make_policy("auto", ones[0], slots, seed=seeds[1])
    policy.describe(Description(priced(ones[0]), np.zeros((len(appeal), 0)), goal="clicks"))
    shop = DrawnShop(sw.Market.multiplicative(appeal, effects, ones[0]), lists)
    schedule = new_stream(*seeds), np.array([10_000]), 1, np.zeros(2, np.int64)
    totals = play_shop(policy, shop, 0.05, *schedule)[:, 0]
    return totals[BEST] - totals[EARNED]
