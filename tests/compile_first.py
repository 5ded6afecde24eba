"""Fills Numba's cache on two cores, so that the test workers do not each compile everything."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import slotwise as sw


def compile_auto():
    sw.simulate("example-1", "auto", horizon=10, runs=1, progress=False)
    sw.simulate("small", ["auto", "shop-order"], horizon=10, runs=1, progress=False)
    ranker = sw.Ranker({"a": 1.0}, slots=1)
    ranker.record(ranker.decide(candidates=["a"]).id, None)
    ranker.estimates()


def compile_the_rest():
    others = ["gp2-ucb", "p2mle-ucb", "a-ucb-v", "a-ucb-gen", "tlr-ucb", "mnl-ts", "random"]
    sw.simulate("example-1", others, horizon=10, runs=1, progress=False)
    sw.fit(Path(__file__).parents[1] / "examples" / "shop_log.csv.gz")


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(compile_auto), pool.submit(compile_the_rest)]:
            job.result()
