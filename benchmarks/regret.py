"""`auto` against the paper's policies."""

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT, suite
from benchmarks.tools import (
    at_least,
    at_most,
    between,
    geometric_mean,
    regrets,
    table,
    targets,
    text,
)
from slotwise._random import new_stream
from slotwise.experiments.loop import play
from slotwise.policies import POLICIES
from tests.shops import chosen_slot, random_log

CONFIDENCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
EXAMPLE_TARGETS = {1: 22, 2: 14, 3: 60, 4: 18, 5: 45, 6: 52}


def report():
    yield "## Regret of `auto`"
    yield from against_gp2()
    yield from long_runs()
    yield from warm_starts()
    yield from other_visitors()


def runs_for(market):
    return 50 if len(market.revenue) <= 100 else 8


def against_gp2():
    yield text("""
        10,000 visitors and 50 runs (8 above 100 products), with one set of defaults. They were
        chosen on other generated markets, and on examples 1–6 with other seeds than these.
        `gp2-ucb`'s best single
        `confidence` is picked on these very markets, from 10 runs of each of seven values.""")
    named = [
        sw.Market.named(name) for name in [*(f"example-{n}" for n in EXAMPLE_TARGETS), "hotels"]
    ]
    markets = named + suite(REPORT)
    grid = [f"gp2-ucb:confidence={value}" for value in CONFIDENCES]
    trials = [regrets(m, grid, runs=10 if runs_for(m) == 50 else 1, seed=1) for m in markets]
    best = grid[np.log(trials).mean(axis=0).argmin()]
    auto, printed, tuned = np.transpose(
        [regrets(m, ["auto", "gp2-ucb", best], runs=runs_for(m)) for m in markets]
    )
    batched = np.array([regrets(m, ["auto"], runs=runs_for(m), batch=200)[0] for m in markets])
    told = [
        np.nan
        if m.appeal is None
        else regrets(m, ["auto:position_effects=known"], runs=runs_for(m))[0]
        for m in markets
    ]
    small, untold = np.array([len(m.revenue) <= 100 for m in markets]), auto / told
    generated, gain = np.arange(len(markets)) >= len(named), printed / auto
    yield targets(
        *(
            at_most(f"regret on example {n}", auto[n - 1], limit)
            for n, limit in EXAMPLE_TARGETS.items()
        ),
        at_least(
            "`gp2-ucb` as printed ÷ `auto`, geometric mean of all markets", geometric_mean(gain), 10
        ),
        at_least("the same, generated markets only", geometric_mean(gain[generated]), 10),
        at_least("the same, worst market of up to 100 products", gain[small].min(), 4),
        at_most(f"`auto` ÷ `{best}`, geometric mean", geometric_mean(auto / tuned), 0.6),
        at_most("the same, worst market", (auto / tuned).max(), 1.25),
        at_most("not told θ ÷ told, geometric mean", geometric_mean(untold[~np.isnan(untold)]), 2),
        at_most(
            "feedback in batches of 200 ÷ at once, geometric mean",
            geometric_mean(batched / auto),
            2,
        ),
        between(
            "% of shown pairs inside their 90% intervals, mean of markets",
            100 * np.mean([*map(coverage, markets)]),
            85,
            95,
        ),
    )
    lost = [
        f"{regret / 10_000 / sw.optimize(m).revenue:.1%}"
        for m, regret in zip(markets, auto, strict=True)
    ]
    columns = (
        auto,
        lost,
        gain,
        auto / tuned,
        ["" if np.isnan(r) else r for r in untold],
        batched / auto,
    )
    header = [
        "market",
        "regret",
        "of revenue",
        "printed ÷ `auto`",
        "`auto` ÷ tuned",
        "÷ told θ",
        "batched ÷",
    ]
    yield table(header, zip((market.name for market in markets), *columns, strict=True))


def coverage(market):
    scenario, covered = sw.Scenario(market), []
    for seed in range(runs_for(market) // 4):
        policy = sw.make_policy("auto", market.revenue, market.slots, seed=seed)
        play(policy, scenario, new_stream(seed, 1), np.array([10_000]), 1, np.zeros(2, np.int64))
        estimates = policy.estimates()
        _, low, high = estimates.attraction
        covered += list(
            ((low <= market.attraction) & (market.attraction <= high))[estimates.shown > 0]
        )
    return np.mean(covered)


def long_runs():
    yield "### Does it lock onto a wrong layout?"
    yield "200 runs of 100,000 visitors. At its early rate, regret would rise tenfold."
    rows = []
    for number in (1, 2, 4, 5):
        run = sw.simulate(f"example-{number}", "auto", 100_000, 200, progress=False)
        early, late = run.regret["auto"][:, run.rounds == 10_000], run.regret["auto"][:, -1]
        _, *verdict = at_most("", late.mean() / early.mean(), 3)
        rows.append((number, early.mean(), late.mean(), np.quantile(late, 0.99), *verdict))
    yield table(
        ["example", "at 10,000", "at 100,000", "99th percentile", "ratio", "target", ""], rows
    )


def warm_starts():
    yield "### Warm starts"
    yield text("""
        `hotels`, from fits to 10,000 randomly ordered pages: five logs of ten runs each. A
        misleading log comes from the same market with its appeals shuffled.""")
    market, random = sw.Market.named("hotels"), np.random.default_rng(REPORT)

    def started_from(rows):
        source = sw.Market(market.attraction[rows], market.revenue, products=market.products)
        model = sw.fit(random_log(source, 10_000, random), progress=False)
        return lambda revenue, slots, seed: sw.make_policy(
            "auto", revenue, slots, seed=seed, model=model
        )

    curves = []
    for seed in range(5):
        policies = {
            "cold": "auto",
            "warm": started_from(np.arange(70)),
            "misled": started_from(random.permutation(70)),
        }
        run = sw.simulate(market, policies, 20_000, 10, seed, progress=False)
        curves.append([regret.mean(axis=0)[[99, -1]] for regret in run.regret.values()])
    first, total = np.mean(curves, axis=0).T
    yield table(
        ["start", "first 10,000 visitors", "next 10,000"],
        zip(policies, first, total - first, strict=True),
    )
    yield targets(at_most("warm ÷ cold, first 10,000", first[1] / first[0], 0.5))


def other_visitors():
    yield "### Visitors who do not follow the model"
    yield text("""
        Revenue per visitor over 10,000 visitors, as the mean of 5 runs, with 30 products and 6
        slots. In the cascade a visitor reads from the top, buys the first product that appeals,
        and gives up after each slot with chance 0.15. In the mix, half of the visitors have the
        opposite taste, and nothing tells them apart. Policies that need θ cannot run here.""")
    random = np.random.default_rng(REPORT)
    revenue, score = random.lognormal(3, 0.4, 30), random.normal(0, 0.8, 30)
    tastes = [
        sw.Market.multiplicative(0.12 * np.exp(s), 0.8 ** np.arange(6), revenue)
        for s in (score, -score)
    ]
    liking = np.minimum(tastes[0].appeal, 0.9)

    def cascade(items):
        for slot, item in enumerate(items):
            if item >= 0 and random.random() < liking[item]:
                return slot
            if random.random() < 0.15:
                break
        return None

    def mix(items):
        return chosen_slot(tastes[random.integers(2)], items, random)

    def earned(name, visitor, seed):
        policy, total = sw.make_policy(name, revenue, 6, horizon=10_000, seed=seed), 0.0
        for _ in range(10_000):
            items = policy.propose()
            policy.observe(items, slot := visitor(items))
            total += 0.0 if slot is None else revenue[items[slot]]
        return total / 10_000

    names = [name for name, kind in POLICIES.items() if "position_effects" not in kind.needs]
    yield table(
        ["policy", "cascade", "mix of two tastes"],
        [
            (
                f"`{name}`" + " (reconstruction)" * POLICIES[name].reconstruction,
                *(
                    np.mean([earned(name, visitor, seed) for seed in range(5)])
                    for visitor in (cascade, mix)
                ),
            )
            for name in names
        ],
    )
