"""Do `fit`'s forecasts and `evaluate`'s intervals hold, and how well does a model rank?"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import lightgbm
import numpy as np
import polars as pl

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.tools import table, text
from tests.logs import FORECAST_LOGS, HABITS, evaluation_and_truth, forecast_and_truth

RUNS = 100
COLUMNS = [
    *("prop_starrating", "prop_review_score", "prop_brand_bool", "prop_location_score1"),
    *("prop_location_score2", "prop_log_historical_price", "promotion_flag", "price_usd"),
]
PRICES = ("log(price_usd)", "price_usd")


def report(seed=REPORT):
    yield "## What a log can promise"
    seeds = range(1_000 * seed, 1_000 * seed + RUNS)
    quiet = warnings.simplefilter, ("ignore", sw.SlotwiseWarning)
    with ProcessPoolExecutor(None, get_context("spawn"), *quiet) as pool:
        yield from forecasts(pool, seeds)
        yield from evaluations(pool, seeds)
    if "SLOTWISE_DATA" in os.environ:
        yield from ranking(Path(os.environ["SLOTWISE_DATA"], "1000users"))


def forecasts(pool, seeds):
    yield "### Forecasts"
    yield text(f"""
        {RUNS} made-up logs of each kind, with pages of five of which a quarter bring a choice. The
        sparse ones have 4,000 products on 5,000 pages. The others have 60, and those with clicks
        have 10,000 pages. The 95% interval should hold the true revenue of the layout that was
        picked in 90% of the runs.""")
    rows = []
    for kind in FORECAST_LOGS:
        found = pool.map(forecast_and_truth, [kind] * len(seeds), seeds)
        best, low, high = np.array([np.divide(interval, truth) for interval, truth in found]).T
        held = np.mean((low < 1) & (high > 1))
        rows.append((kind, f"{held:.0%}", f"{np.median(best):.2f}", f"{np.median(high / low):.2f}"))
    yield table(["log", "held the truth", "forecast ÷ truth, median", "high ÷ low, median"], rows)


def evaluations(pool, seeds):
    yield "### `evaluate`"
    yield text(f"""
        {RUNS} logs of each kind, with 20,000 pages of six from 30 products, of which a quarter
        bring a sale. The order's true gain is 25%, or as near as the products allow. On shuffled
        pages the interval should hold it in 88% of the runs, and lie above zero in 90%.""")
    rows = []
    for share in (1.0, 0.3):
        for habit in HABITS:
            found = pool.map(
                evaluation_and_truth, [habit] * len(seeds), seeds, [share] * len(seeds)
            )
            gain, low, high, truth = np.array([(r.gain, r.low, r.high, t) for r, t in found]).T
            shares = np.mean((low < truth) & (truth < high)), np.mean(low > 0)
            means = (f"{each.mean():+.1%}" for each in (truth, gain))
            rows.append((habit, f"{share:.0%}", *means, *(f"{each:.0%}" for each in shares)))
    header = ["visitors", "shuffled", "true gain", "estimate", "held the truth", "above zero"]
    yield table(header, rows)


def ranking(path):
    yield "### `rank` on Expedia's searches"
    yield text(f"""
        The sample's 1,000 searches, by five-fold cross-validation. NDCG at 38 counts a booking as 5
        and a click as 1, as the ICDM 2013 contest did. Both get
        {", ".join(f"`{column}`" for column in COLUMNS)}.
        LambdaMART has the best of four
        settings on these very folds.""")
    log = pl.read_csv(path, infer_schema_length=None).sort("srch_id", "prop_id")
    log = log.with_columns(
        gain=pl.max_horizontal("click_bool", 5 * pl.col("booking_bool")),
        fold=pl.col("srch_id").rank("dense") % 5,
    )
    ours, theirs = {(price, goal): [] for price in PRICES for goal in ("clicks", "purchases")}, []
    for fold in range(5):
        train, test = log.filter(pl.col("fold") != fold), log.filter(fold=fold)
        models = {p: sw.fit(train, features=[*COLUMNS[:-1], p], progress=False) for p in PRICES}
        rankers = [_lambdamart(train, *each) for each in ((7, 100), (7, 300), (31, 100), (4, 200))]
        for page in test.partition_by("srch_id"):
            gains = dict(zip(page["prop_id"].cast(str), page["gain"], strict=True))
            for (price, goal), found in ours.items():
                found.append(_ndcg([gains[item] for item in models[price].rank(page, goal=goal)]))
            scores = (ranker.predict(page[COLUMNS].to_numpy(), num_threads=1) for ranker in rankers)
            theirs.append([_ndcg(page["gain"].to_numpy()[np.argsort(-each)]) for each in scores])
    best = np.array(theirs)[:, np.mean(theirs, axis=0).argmax()]
    rows = [("LambdaMART", f"{best.mean():.3f}", "")]
    for (price, goal), found in ours.items():
        ahead = f"{np.mean(found - best):+.3f} ± {np.std(found - best) / len(best) ** 0.5:.3f}"
        rows.append((f"`rank` for {goal}, with `{price}`", f"{np.mean(found):.3f}", ahead))
    yield table(["ranker", "NDCG", "less LambdaMART's ± its error"], rows)


def _lambdamart(log, leaves, trees):
    sizes = log.group_by("srch_id", maintain_order=True).len()["len"].to_numpy()
    data = lightgbm.Dataset(log[COLUMNS].to_numpy(), log["gain"].to_numpy(), group=sizes)
    options = {"objective": "lambdarank", "num_leaves": leaves, "learning_rate": 0.05}
    return lightgbm.train(options | {"num_threads": 1, "verbose": -1}, data, trees)


def _ndcg(gains):
    worth, discounts = 2.0 ** np.array(gains) - 1, 1 / np.log2(np.arange(len(gains)) + 2)
    return worth @ discounts / (np.sort(worth)[::-1] @ discounts)
