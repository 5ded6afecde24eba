"""Seconds for one stored decision and what follows it. It runs on commit 7959994 as well.

Each line that comes in asks for another turn, so that two versions can alternate.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import slotwise as sw
from benchmarks.tools import scaled

VISITS = scaled(2_000)


def main(step, wait):
    now, catalog = [0.0], {f"sku-{number}": 5.0 + number % 40 for number in range(1_000)}
    with tempfile.TemporaryDirectory() as folder:
        store, people = Path(folder, "shop.db"), itertools.count()
        shop = sw.Ranker(catalog, 10, store=store, wait=wait, clock=lambda: now[0])
        for _ in sys.stdin:
            started = time.perf_counter()
            for visit in range(VISITS):
                decision = shop.decide(visitor=next(people)) if step == "visitor" else shop.decide()
                if step == "record":
                    shop.record(decision.id, decision.items[visit % 10])
                else:
                    shop.track(decision.id, "click", decision.items[visit % 10])
                now[0] += 0.01
            now[0] += wait
            assert shop.stats()["pending"] == 0
            print((time.perf_counter() - started) / VISITS, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
