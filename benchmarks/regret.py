"""`auto` against the paper's policies."""

import numpy as np

import slotwise as sw
from benchmarks.markets import REPORT, suite
from benchmarks.tools import QUICK, Headline, figures, geometric_mean, regrets, scaled, table, text
from slotwise._random import new_stream
from slotwise.experiments.loop import play
from slotwise.policies import POLICIES
from tests.shops import chosen_slot, random_log

CONFIDENCES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
VISITORS = scaled(10_000)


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
        Each market has 10,000 visitors and 50 runs, or 8 runs above 100 products. `auto` has one
        set of defaults, which were chosen on other generated markets, and on examples 1–6 with
        other seeds. The tuned `gp2-ucb` has the one `confidence`, of seven, that does best on these
        very markets. A ratio is a geometric mean over the markets unless it says otherwise.""")
    named = [sw.Market.named(name) for name in [*(f"example-{n}" for n in range(1, 7)), "hotels"]]
    markets = named + suite(REPORT)[: 2 if QUICK else None]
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
    yield figures(
        ("`gp2-ucb` as printed ÷ `auto`", geometric_mean(gain)),
        ("the same, on generated markets only", geometric_mean(gain[generated])),
        ("the same, on `auto`'s worst market of up to 100 products", gain[small].min()),
        (f"`auto` ÷ the tuned `{best}`", geometric_mean(auto / tuned)),
        ("the same, on `auto`'s worst market", (auto / tuned).max()),
        ("`auto` ÷ `auto` told the position effects θ", geometric_mean(untold[~np.isnan(untold)])),
        ("feedback in batches of 200 ÷ at once", geometric_mean(batched / auto)),
        ("shown pairs inside their 90% intervals", f"{np.mean([*map(coverage, markets)]):.1%}"),
    )
    for peer, theirs in (("as printed", printed), ("tuned", tuned)):
        yield Headline(
            f"Regret on {len(markets)} markets, with `auto`'s as 1",
            "1",
            f"the paper's `gp2-ucb`, {peer}",
            f"{geometric_mean(theirs / auto):.1f}",
        )
    lost = [
        f"{regret / VISITORS / sw.optimize(m).revenue:.1%}"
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
        play(policy, scenario, new_stream(seed, 1), np.array([VISITORS]), 1, np.zeros(2, np.int64))
        estimates = policy.estimates()
        _, low, high = estimates.attraction
        covered += list(
            ((low <= market.attraction) & (market.attraction <= high))[estimates.shown > 0]
        )
    return np.mean(covered)


def long_runs():
    yield "### Does it lock onto a wrong layout?"
    yield text("""
        These are 200 runs of 100,000 visitors. If regret kept to the rate of the first 10,000, it
        would rise tenfold.""")
    rows = []
    for number in (1, 2, 4, 5):
        run = sw.simulate(f"example-{number}", "auto", 10 * VISITORS, scaled(200), progress=False)
        early, late = run.regret["auto"][:, run.rounds == VISITORS], run.regret["auto"][:, -1]
        rise = late.mean() / early.mean()
        rows.append((number, early.mean(), late.mean(), rise, np.quantile(late, 0.99)))
    yield table(["example", "at 10,000", "at 100,000", "ratio", "99th percentile"], rows)


def warm_starts():
    yield "### Warm starts"
    yield text("""
        `auto` starts on `hotels` from a fit to 10,000 randomly ordered pages. There are five logs,
        and ten runs of each. A misleading log comes from the same market with its appeals
        shuffled. The figures are regret.""")
    market, random = sw.Market.named("hotels"), np.random.default_rng(REPORT)

    def started_from(rows):
        source = sw.Market(market.attraction[rows], market.revenue, products=market.products)
        model = sw.fit(random_log(source, 10_000, random), progress=False)
        return lambda revenue, slots, seed: sw.make_policy(
            "auto", revenue, slots, seed=seed, model=model
        )

    curves = []
    for seed in range(scaled(5)):
        policies = {
            "cold": "auto",
            "warm": started_from(np.arange(70)),
            "misled": started_from(random.permutation(70)),
        }
        run = sw.simulate(market, policies, 2 * VISITORS, scaled(10), seed, progress=False)
        curves.append([regret.mean(axis=0)[[99, -1]] for regret in run.regret.values()])
    first, total = np.mean(curves, axis=0).T
    yield table(
        ["start", "first 10,000 visitors", "next 10,000"],
        zip(policies, first, total - first, strict=True),
    )


def other_visitors():
    yield "### Visitors who do not follow the model"
    yield text("""
        The figure is the revenue per visitor over 10,000 visitors, as the mean of 5 runs, with 30
        products and 6 slots.
        In the cascade a visitor reads from the top, buys the first product that appeals,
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
        policy, total = sw.make_policy(name, revenue, 6, horizon=VISITORS, seed=seed), 0.0
        for _ in range(VISITORS):
            items = policy.propose()
            policy.observe(items, slot := visitor(items))
            total += 0.0 if slot is None else revenue[items[slot]]
        return total / VISITORS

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
