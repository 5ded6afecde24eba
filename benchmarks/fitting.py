"""`fit` against xlogit, and on a log the size of Expedia's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import slotwise as sw
from benchmarks.tools import (
    QUICK,
    Headline,
    duration,
    scaled,
    side_by_side,
    table,
    text,
    timings,
)
from slotwise._format import amount
from tests.logs import AS_EXPORTED, World

_MEASURED = """
import json, re, sys, time, warnings
import polars as pl
import slotwise as sw
warnings.simplefilter("ignore")
sw.fit(sys.argv[2], progress=False)
before = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
started = time.perf_counter()
{work}
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([time.perf_counter() - started, int(peak) / 2**20, int(before) / 2**20]))
"""
_NEEDED = ["srch_id", "prop_id", "position", "price_usd", "click_bool"]
_READ = f"pl.read_csv(sys.argv[1], columns={_NEEDED})"
_FIT = "assert sw.fit(sys.argv[1], progress=False).converged"


def report():
    yield "## Fitting"
    yield from against_xlogit()
    yield from full_size()
    yield from other_forms()


def against_xlogit():
    from xlogit import MultinomialLogit

    yield "### Against xlogit"
    yield text("""
        Both fit a conditional logit to 100,000 pages of 10 items, with 5 features and 9 position
        effects, from tables in memory. Both give standard errors.""")
    random, pages, slots = np.random.default_rng(0), scaled(100_000), 10
    features, position = (
        random.normal(size=(pages * slots, 5)),
        np.tile(np.arange(1, slots + 1), pages),
    )
    utility = (
        features @ random.normal(0, 0.5, 5)
        - 0.5 * np.log(position)
        + random.gumbel(size=len(position))
    )
    chosen = (utility.reshape(pages, slots).argmax(axis=1)[:, None] == np.arange(slots)).ravel()
    page, names = np.repeat(np.arange(pages), slots), [f"x{n}" for n in range(5)]
    log = pl.DataFrame({"page": page, "item": position, "position": position, "chosen": chosen})
    log = log.hstack(pl.DataFrame(features, schema=names))
    design = np.column_stack([features, position[:, None] == np.arange(2, slots + 1)])

    def ours():
        return sw.fit(log, features=names, item_effects=False, progress=False)

    def theirs():
        model, columns = MultinomialLogit(), names + [f"p{n}" for n in range(2, slots + 1)]
        model.fit(design, chosen, columns, alts=position, ids=page, verbose=0)
        return model

    gap = np.abs(list(ours().coefficients.values()) - theirs().coeff_[:5]).max()
    our_time, their_time = side_by_side(ours, theirs, repeats=3)
    yield timings("work", "xlogit", [("the fit", our_time, their_time)])
    yield f"The largest difference between their coefficients is {gap:.1e}."
    yield Headline("Fitting a million rows", duration(our_time), "xlogit", duration(their_time))


def write_log(path, rows):
    """Expedia's shape: 54 columns, pages of 5 to 38 hotels in one destination, with one click."""
    random, hotels = np.random.default_rng(0), rows * 137 // 10_000
    log_appeal, price = random.normal(0, 0.6, hotels), random.lognormal(4.8, 0.6, hotels)
    with path.open("wb") as file:
        for chunk in range(rows // scaled(500_000)):
            sizes = random.choice(
                np.arange(5, 39),
                scaled(20_000),
                p=np.arange(4, 38) ** 0.6 / (np.arange(4, 38) ** 0.6).sum(),
            )
            page = np.repeat(np.arange(len(sizes)), sizes)
            position = np.arange(len(page)) - (np.cumsum(sizes) - sizes)[page] + 1
            destination = (hotels // 100 * random.random(len(sizes)) ** 2).astype(int)
            hotel = (
                100 * destination[page]
                + np.argsort(random.random((len(sizes), 100)))[page, position]
            )
            utility = log_appeal[hotel] - 0.5 * np.log(position) + random.gumbel(size=len(page))
            frame = pl.DataFrame(
                {
                    "srch_id": page + chunk * len(sizes),
                    "date_time": "2013-04-04 08:32:15",
                    **{
                        f"number{n}": random.lognormal(1, 1.5, len(page)).round(n % 3)
                        for n in range(5)
                    },
                    "prop_id": hotel,
                    "position": position,
                    "price_usd": (price[hotel] * random.uniform(0.8, 1.2, len(page))).round(2),
                    **{f"count{n}": random.integers(0, 20, len(page)) for n in range(15)},
                    **{f"competitor{n}": "NULL" for n in range(27)},
                    "click_bool": (
                        utility == np.maximum.reduceat(utility, np.cumsum(sizes) - sizes)[page]
                    )
                    * 1,
                    "booking_bool": 0,
                }
            )
            frame.sort("srch_id", "prop_id").write_csv(file, include_header=chunk == 0)


def measured(work, path):
    small = Path(__file__).parents[1] / "examples/shop_log.csv.gz"
    command = [sys.executable, "-c", _MEASURED.format(work=work), path, small]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def full_size():
    yield "### A log the size of Expedia's"
    yield text("""
        The default `fit` reads generated CSV files of Expedia's shape, with 54 columns and 137,000
        items in 10 million rows. Its held-out check is included. Every page has a click, so there
        is no forecast. Polars only reads the five columns that `fit` needs. Each process is
        timed after its imports, three times for the smaller file. Memory is its peak.""")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (scaled(1_000_000), scaled(10_000_000)):
            write_log(path := Path(folder, "log.csv"), count)
            turns = [
                [measured(_READ, path)[0], *measured(_FIT, path)[:2]]
                for _ in range(1 if QUICK or count > 1_000_000 else 3)
            ]
            read, fit, peak = np.median(turns, axis=0)
            size = path.stat().st_size / 2**30
            rows.append((f"{count:,}", size, duration(read), duration(fit), fit / read, peak))
    yield table(["rows", "file, GiB", "Polars", "`fit`", "ratio", "`fit`'s memory, GiB"], rows)


def other_forms():
    yield "### Each form of log"
    yield text("""
        `fit` reads the same visits in each form, with pages of eight from 2,000 products, at a
        usual size and at ten times that. Memory is what the process's peak grows by.""")
    random, sizes, rows = np.random.default_rng(0), (scaled(10_000), scaled(100_000)), []
    world = World.drawn(random, 2_000, 8, 0.2, clicks=True)
    logs = [world.log(random, world.layouts(random, pages)) for pages in sizes]
    with tempfile.TemporaryDirectory() as folder:
        for form, export in AS_EXPORTED.items():
            cells, path = [], Path(folder, "log")
            for content in map(export, logs):
                if isinstance(content, pl.DataFrame):
                    content.write_csv(path)
                else:
                    with path.open("w") as file:
                        file.writelines(f"{json.dumps(event)}\n" for event in content)
                time, peak, before = measured(_FIT, path)
                cells.append((path.stat().st_size / 2**20, time, 1024 * (peak - before)))
            rows.append(
                (form, *(f"{amount(a)} → {amount(b)}" for a, b in zip(*cells, strict=True)))
            )
    yield table([f"{sizes[0]:,} → {sizes[1]:,} pages", "file, MiB", "seconds", "memory, MiB"], rows)
