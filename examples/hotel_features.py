"""What product features and context are worth on a large hotel catalog.

The coefficients are those of a conditional logit on Expedia's randomly ordered searches, published
at github.com/janeruxi1/Hotel-Search-Ranking. The hotels are generated, and so are the two things
that the published fit leaves out: each hotel's own charm, and a steeper position curve on phones.

    python examples/hotel_features.py [VISITORS]
"""

import sys

import numpy as np

import slotwise as sw

HOTELS = 1_000
COEFFICIENTS = {
    "log_price": -1.747281,
    "hotel_mean_log_price": 1.376189,
    "prop_starrating": 0.283441,
    "prop_review_score": 0.136226,
    "no_reviews": 0.155561,
    "prop_brand_bool": 0.084109,
    "prop_location_score1": 0.086641,
    "promotion_flag": 0.280815,
}
# Positions 1 to 9; Expedia hardly uses the fifth.
LOG_POSITION_EFFECTS = np.array(
    [0, -0.279845, -0.455186, -0.59407, -0.701388, -0.797654, -0.890347, -0.927725]
)

random = np.random.default_rng(0)
stars = random.choice([2, 3, 4, 5], HOTELS, p=[0.2, 0.4, 0.3, 0.1])
usual_log_price = np.log(122) + 0.25 * (stars - 3.3) + random.normal(0, 0.2, HOTELS)
no_reviews = random.random(HOTELS) < 0.05
features = {
    "log_price": usual_log_price + random.normal(0, 0.25, HOTELS),
    "hotel_mean_log_price": usual_log_price,
    "prop_starrating": stars,
    "prop_review_score": np.where(no_reviews, 0, random.uniform(2.5, 5, HOTELS)),
    "no_reviews": no_reviews * 1,
    "prop_brand_bool": random.integers(0, 2, HOTELS),
    "prop_location_score1": random.uniform(0, 6, HOTELS),
    "promotion_flag": (random.random(HOTELS) < 0.2) * 1,
}
utility = sum(COEFFICIENTS[name] * values for name, values in features.items())
appeal = np.exp(utility + random.normal(0, 0.3, HOTELS))
appeal *= 0.1 / appeal.mean()
price = np.exp(features["log_price"]).round()

desktop, phone = (
    sw.Market.multiplicative(appeal, np.exp(steepness * LOG_POSITION_EFFECTS), price)
    for steepness in (1, 2.5)
)
scenario = sw.Scenario(
    [desktop, phone], item_features=features, visitors={"device": ["desktop", "phone"]}
)
policies = {"with features": "auto", "without": "auto:features=none", "random": "random"}
visitors = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
run = sw.simulate(scenario, policies, horizon=visitors, runs=10)

print(
    f"The best layouts earn ${run.best_revenue:.2f} per visitor. Lost over {visitors:,} visitors:"
)
for row in run.summary():
    print(f"  {row['policy']:<14}{row['share_lost']:.1%}")
