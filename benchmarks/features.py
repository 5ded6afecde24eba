"""What product features, context and a half-life are worth."""

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT, position_curve
from benchmarks.peers import VW_SETTINGS, vowpal_wabbit
from benchmarks.tools import (
    Headline,
    figures,
    geometric_mean,
    regrets,
    scaled,
    table,
    text,
)

MARKETS = 4
VISITOR_KINDS = 1_200


def report(seed=REPORT):
    yield "## Features, context and drift"
    yield text(f"""
        Each ratio is a geometric mean over {MARKETS} generated markets that differ in size,
        conversion and position curve, with 10 runs of each.
        The defaults were chosen on other markets.""")
    yield from product_features(seed)
    yield from segments(seed)
    yield from against_vowpal_wabbit(seed)
    yield from drift(seed)


def market_of(random, log_appeal, slots, number, revenue=None):
    effects = position_curve(("steep", "peaked")[number % 2], slots)
    appeal = (
        np.exp(log_appeal)
        * (0.25, 0.6, 0.12, 1.0)[number]
        / (np.exp(log_appeal).mean() * effects.sum())
    )
    revenue = random.lognormal(3, 0.3, len(appeal)) if revenue is None else revenue
    return sw.Market.multiplicative(appeal, effects, revenue)


def useless(random, count):
    numbers = {f"noise{n}": random.normal(size=count) for n in range(7)}
    return numbers | {f"label{n}": random.choice(list("abcd"), count) for n in range(3)}


def with_product_features(seed, number, products=2_000):
    """A market whose features explain 70% of the variance of log appeal, and those features."""
    random = np.random.default_rng([seed, 1, number])
    numbers, brand = random.normal(size=(4, products)), random.integers(0, 6, products)
    explained = random.normal(size=4) @ numbers + random.normal(size=6)[brand]
    log_appeal = 0.7**0.5 * explained / explained.std() + random.normal(0, 0.3**0.5, products)
    features = {f"x{n}": values for n, values in enumerate(numbers)} | {
        "brand": [f"b{b}" for b in brand]
    }
    return market_of(random, log_appeal, (8, 5, 10, 6)[number], number), features


def with_segments(seed, number):
    """Markets for two or four segments, in pairs of opposite tastes, and a table of visitors."""
    random = np.random.default_rng([seed, 2, number])
    products, slots, count = [(30, 5, 2), (20, 4, 4), (50, 6, 2), (40, 4, 2)][number]
    revenue, tastes = random.lognormal(3, 0.3, products), random.normal(size=(count // 2, products))
    markets = [
        market_of(random, sign * taste, slots, number, revenue)
        for taste in tastes
        for sign in (1, -1)
    ]
    taste = np.arange(VISITOR_KINDS) % count
    return markets, {"segment": [f"s{kind}" for kind in taste]}, taste


def product_features(seed):
    yield "### Product features"
    yield text("""
        There are 50,000 visitors and 2,000 products, whose features explain 70% of the variance of
        log appeal.""")
    rows = []
    for number in range(MARKETS):
        market, features = with_product_features(seed, number)
        padded = features | useless(np.random.default_rng(number), 2_000)
        plain = regrets(
            sw.Scenario(market, item_features=features), ["auto:features=none", "auto"], 50_000, 10
        )
        rows.append(
            [*plain, *regrets(sw.Scenario(market, item_features=padded), ["auto"], 50_000, 10)]
        )
    without, used, noisy = np.transpose(rows)
    yield figures(
        ("regret with features ÷ without", geometric_mean(used / without)),
        ("with ten useless product features added ÷ not", geometric_mean(noisy / used)),
    )


def segments(seed):
    yield "### Context"
    yield text("""
        There are 15,000 visitors in two or four segments, whose tastes are opposite in pairs, and
        20 to 50 products. The separate learners are one `auto` for each segment, each with its
        share of the visitors.""")
    rows = []
    for number in range(MARKETS):
        markets, visitors, taste = with_segments(seed, number)
        padded = visitors | useless(np.random.default_rng(number), VISITOR_KINDS)
        plain = regrets(
            sw.Scenario(markets, visitors=visitors, taste=taste),
            ["auto:features=none", "auto"],
            15_000,
            30,
        )
        noisy = regrets(sw.Scenario(markets, visitors=padded, taste=taste), ["auto"], 15_000, 30)
        rows.append(
            [
                *plain,
                *noisy,
                sum(regrets(m, ["auto"], 15_000 // len(markets), 30)[0] for m in markets),
            ]
        )
    without, used, noisy, separate = np.transpose(rows)
    yield figures(
        ("regret with context ÷ without (30 runs)", geometric_mean(used / without)),
        ("with context ÷ separate learners", geometric_mean(used / separate)),
        ("with ten useless context features added ÷ not", geometric_mean(noisy / used)),
    )


def against_vowpal_wabbit(seed):
    yield "### Vowpal Wabbit, given the same features"
    yield text(f"""
        The figures are regret after 10,000 visitors. Vowpal Wabbit runs `--ccb_explore_adf` with
        visitor × product, slot × product and three-way interactions, and cannot leave a slot empty.
        On each market it gets the best of four settings, with one run of each:
        {", ".join(f"`{s}`" for s in VW_SETTINGS)}.""")
    market, features = with_product_features(seed, 1, products=60)
    scenarios = {"60 products with features": sw.Scenario(market, item_features=features)}
    for number in (0, 1):
        markets, visitors, taste = with_segments(seed, number)
        scenarios[f"{len(markets)} segments"] = sw.Scenario(markets, visitors=visitors, taste=taste)
    rows = []
    for name, scenario in scenarios.items():
        theirs = regrets(scenario, [vowpal_wabbit(s, scenario.items) for s in VW_SETTINGS], runs=1)
        rows.append(
            (
                name,
                regrets(scenario, ["auto"], runs=10)[0],
                theirs.min(),
                f"`{VW_SETTINGS[theirs.argmin()]}`",
            )
        )
    yield table(["market", "`auto`", "Vowpal Wabbit", "its setting"], rows)
    ratio = geometric_mean([theirs / ours for _, ours, theirs, _ in rows])
    yield Headline("Regret with features, with `auto`'s as 1", "1", "Vowpal Wabbit", f"{ratio:.1f}")


def drift(seed):
    yield "### Drift"
    yield text("""
        There are 60,000 visitors and 40 products. After 30,000
        the appeals are turned upside down, so the
        best products become the worst. The last column is the cost when nothing changes.""")
    lives = [1_000, 3_000, 10_000]
    policies, ratios = ["auto", *(f"auto:half_life={life}" for life in lives)], []
    for number in range(MARKETS):
        random = np.random.default_rng([seed, 3, number])
        log_appeal = random.normal(0, 0.8, 40)
        before = market_of(random, log_appeal, 5, number)
        after = market_of(random, -log_appeal, 5, number, before.revenue)
        both = [
            regrets(s, policies, 60_000, 10)
            for s in (sw.Scenario(before, changes={scaled(30_000): after}), before)
        ]
        ratios.append([regret[1:] / regret[0] for regret in both])
    drifting, steady = np.exp(np.log(ratios).mean(axis=0))
    header = ["`half_life`", "regret ÷ that with none, with drift", "without drift"]
    yield table(header, zip(map("{:,}".format, lives), drifting, steady, strict=True))
