"""Generates catalog.csv and shop_log.csv.gz: a made-up kitchen shop with a six-slot carousel."""

import gzip
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

PAGES = 6_000
POSITION_EFFECTS = np.array([1.0, 0.72, 0.55, 0.42, 0.36, 0.4])
PRICES = {"mug": 12, "bowl": 16, "jug": 24, "teapot": 38, "kettle": 55, "pan": 70}
COLOURS = ["white", "blue", "green", "black"]

random = np.random.RandomState(7)
kinds, colours = zip(*product(PRICES, COLOURS), strict=True)
items = np.array([f"{colour}-{kind}" for kind, colour in zip(kinds, colours, strict=True)])
price = np.array([PRICES[kind] + random.randint(-2, 5) - 0.01 for kind in kinds]).round(2)
rating = random.uniform(3.2, 4.9, len(items)).round(1)
appeal = 0.1 * (price / 25) ** -0.7 * np.exp(0.7 * (rating - 4) + random.normal(0, 0.4, len(items)))

rows = []
for page in range(1, PAGES + 1):
    shown = random.choice(len(items), len(POSITION_EFFECTS), replace=False)
    weights = np.append(appeal[shown] * POSITION_EFFECTS, 1.0)
    choice = random.choice(len(weights), p=weights / weights.sum())
    rows += [
        (page, items[item], slot + 1, price[item], rating[item], int(slot == choice))
        for slot, item in enumerate(shown)
    ]

folder = Path(__file__).parent
catalog = {"item": items, "price": price, "category": kinds, "rating": rating}
pl.DataFrame(catalog).write_csv(folder / "catalog.csv")
columns = ["page_id", "item", "position", "price", "rating", "purchased"]
log = pl.DataFrame(rows, schema=columns, orient="row").write_csv()
(folder / "shop_log.csv.gz").write_bytes(gzip.compress(log.encode(), mtime=0))
