"""Sends real hotel searches to a running service, as a search page would.

    slotwise serve --store searches.db &
    python examples/expedia_searches.py FILE [URL]

FILE is a CSV of the Expedia searches from the ICDM 2013 contest, which are not ours to include.
Each search is a list of candidates in Expedia's order, with prices and features, and no catalog.

The visitors saw Expedia's page and not ours. So this runs at risk 0, where slotwise shows the order
that it is given and only learns, which is also how to start on real traffic.
"""

import json
import sys
from collections import Counter
from urllib.request import Request, urlopen

import polars as pl

FEATURES = ["prop_starrating", "prop_review_score", "prop_location_score2", "promotion_flag"]
SLOTS = 40


def main(path, url="http://127.0.0.1:8000"):
    def call(method, route, body=None):
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        address = f"{url.rstrip('/')}/v1/placements/search{route}"
        with urlopen(Request(address, data, headers, method=method)) as answer:
            return json.load(answer)

    settings = {"slots": SLOTS, "wait": 0, "risk": 0, "candidate_features": FEATURES}
    call("PUT", "", {"items": [], **settings})
    log = pl.read_csv(path, null_values=["NULL", ""], infer_schema_length=None)
    # Searches that were shuffled for the contest did not come in Expedia's order.
    log = log.filter(pl.col("random_bool") == 0).sort("srch_id", "position")
    answers = Counter()
    for (search,), hotels in log.group_by("srch_id", maintain_order=True):
        candidates = hotels.select(*FEATURES, item="prop_id", price="price_usd").to_dicts()
        decision = call("POST", "/decisions", {"id": search, "candidates": candidates})
        booked = hotels.filter(pl.col("booking_bool") == 1)["prop_id"].first()
        answers[call("POST", "/outcomes", {"id": search, "chosen": booked})["status"]] += 1
        for note in decision["notes"]:
            print(f"Search {search}: {note}")

    stats, estimates = call("GET", "/stats"), call("GET", "/estimates")
    print(f"{stats['learned']:,} searches and {stats['purchases']:,} bookings: {dict(answers)}")
    print("What goes with being booked, as a factor with its 90% interval:")
    rows = {"twice the price": estimates["price"], "twice as far down": estimates["rank"]}
    rows |= {row["feature"]: row for row in estimates["candidate_features"]}
    for name, row in rows.items():
        print(f"  {name:22} {row['estimate']:.2f}  ({row['low']:.2f} to {row['high']:.2f})")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
