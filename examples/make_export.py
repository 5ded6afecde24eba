"""Writes a made-up Google Analytics 4 export: python examples/make_export.py FILE.jsonl

A kitchen shop's carousel shows six of its twelve cheapest products, and shuffles them on every
page. About 15% of the views bring a click, and 3% a purchase.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np

VIEWS, SLOTS, FIRST_SECOND = 40_000, 6, 1_790_000_000

random = np.random.default_rng(0)
with Path(__file__).with_name("catalog.csv").open() as file:
    products = sorted(csv.DictReader(file), key=lambda row: float(row["price"]))[:12]
appeal = 0.04 * random.lognormal(0, 0.8, len(products))
position_effects = np.arange(1, SLOTS + 1) ** -0.8


def event(name, view, delay, items, **more):
    stamp = (FIRST_SECOND + 60 * view + delay) * 10**6
    fields = {"event_timestamp": stamp, "event_name": name, "user_pseudo_id": f"visitor-{view}"}
    return json.dumps(fields | {"items": items} | more) + "\n"


def events_of(view):
    shown = random.choice(len(products), SLOTS, replace=False)
    items = [
        {"item_id": products[at]["item"], "price": float(products[at]["price"])} for at in shown
    ]
    listed = [
        item | {"item_list_id": "home", "item_list_index": str(slot)}
        for slot, item in enumerate(items)
    ]
    yield event("view_item_list", view, 0, listed)
    weights = np.append(appeal[shown] * position_effects, 1.0)
    slot = random.choice(SLOTS + 1, p=weights / weights.sum())
    if slot < SLOTS:
        yield event("select_item", view, 5, [listed[slot]])
        if random.random() < 0.2:
            line = items[slot] | {"quantity": 1, "item_revenue": items[slot]["price"]}
            yield event("purchase", view, 600, [line], ecommerce={"transaction_id": f"T{view}"})


export = Path(sys.argv[1])
export.parent.mkdir(parents=True, exist_ok=True)
export.write_text("".join(line for view in range(VIEWS) for line in events_of(view)))
