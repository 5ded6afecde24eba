import numpy as np
import pytest

import slotwise as sw
from slotwise.optimizer import best_under
from slotwise.optimizer.rules import make_rules
from slotwise.policies.auto.deciding import write_attractions
from tests.shops import chosen_slot, random_log, random_market


def final(run):
    return {name: regret[:, -1].mean() for name, regret in run.regret.items()}


def trained(market, visitors, seed=0, **options):
    policy = sw.make_policy("auto", market.revenue, market.slots, seed=seed, **options)
    random = np.random.default_rng(seed)
    for _ in range(visitors):
        items = policy.propose()
        policy.observe(items, chosen_slot(market, items, random))
    return policy


@pytest.mark.parametrize("name", ["example-2", "example-3", "example-4", "hotels"])
def test_it_loses_a_small_part_of_what_gp2_does(name):
    regret = final(sw.simulate(name, ["auto", "gp2-ucb"], runs=10, seed=3))
    assert regret["auto"] < regret["gp2-ucb"] / 5


def test_it_ignores_the_horizon():
    market = sw.Market.named("example-5")
    np.testing.assert_array_equal(
        trained(market, 200).indices(), trained(market, 200, horizon=7).indices()
    )


def test_it_uses_position_effects_when_given():
    market = sw.Market.named("example-2")
    told = trained(market, 20, position_effects=market.position_effects).estimates()
    np.testing.assert_allclose(told.position_effects.estimate, market.position_effects, rtol=0.01)


def test_intervals_cover_the_truth_about_nine_times_in_ten():
    covered = []
    for seed in range(16):
        market = random_market(np.random.default_rng(seed), synergy=0.4 * (seed % 2))
        estimates = trained(market, 2000, seed).estimates()
        _, low, high = estimates.attraction
        covered += list(
            ((low < market.attraction) & (market.attraction < high))[estimates.shown > 0]
        )
    assert 0.84 < np.mean(covered) < 0.97


def test_it_says_how_far_from_multiplicative_the_market_looks():
    assert trained(sw.Market.named("example-3"), 5000).estimates().synergy < 0.2
    runs = [trained(sw.Market.named("example-5"), 5000, seed) for seed in range(12)]
    assert np.mean([policy.estimates().synergy for policy in runs]) > 0.35


def test_synergy_is_found_on_a_small_page_that_settles_early():
    randoms = map(np.random.default_rng, range(20))
    markets = [sw.Market(random.lognormal(0, 0.6, (5, 3)), np.ones(5)) for random in randoms]
    found = [trained(market, 1000, seed).estimates().synergy for seed, market in enumerate(markets)]
    assert np.mean(found) > 0.23


def test_looking_at_estimates_changes_nothing():
    market = sw.Market.named("example-5")
    looked, left_alone = trained(market, 100), trained(market, 100)
    looked.estimates()
    assert looked.to_bytes() == left_alone.to_bytes()


@pytest.mark.parametrize("seed", range(20))
def test_the_shortlist_finds_the_exact_best_layout_for_the_drawn_attractions(seed):
    random = np.random.default_rng(seed)
    market = random_market(random, products=150, slots=5, synergy=1.0)
    policy = trained(market, 600, seed)
    rules = make_rules(
        150,
        5,
        fill=bool(seed % 2),
        allowed=random.random((150, 5)) < random.choice([0.02, 0.5, 1.0]),
        categories=random.integers(0, 4, 150).tolist(),
        max_per_category=int(random.choice([1, 2, 5])),
    )
    request = policy.plain_request._replace(rules=rules)
    policy.decide(request)  # which makes room for these rules
    state, drawn = policy._state, policy._state.scratch.attractions
    drawn[:] = np.nan
    items = policy.decide(request)
    for at in np.flatnonzero(np.isnan(drawn[:, 0])):
        write_attractions(state.scratch, state.funnel.page, state.indices, request.candidates, at)
    best = best_under(rules, drawn, market.revenue)
    assert sw.Market(drawn, market.revenue).expected_revenue(items) == pytest.approx(best.revenue)


@pytest.mark.slow
def test_a_warm_start_halves_regret_and_a_misleading_one_is_overcome():
    market, random = (
        sw.Market.named("hotels").market(products=40, slots=6),
        np.random.default_rng(0),
    )
    upside_down = sw.Market(
        market.attraction[random.permutation(40)], market.revenue, products=market.products
    )

    def started_from(source):
        model = sw.fit(random_log(source, 10_000, random))
        return lambda revenue, slots, seed: sw.make_policy(
            "auto", revenue, slots, seed=seed, model=model
        )

    def halfway_and_final(seed):  # over several logs, since one may be an unlucky one
        starts = {"warm": started_from(market), "misled": started_from(upside_down)}
        run = sw.simulate(market, {"cold": "auto", **starts, "random": "random"}, 20_000, 3, seed)
        return [regret[:, [99, -1]].mean(axis=0) for regret in run.regret.values()]

    cold, warm, misled, aimless = np.mean([*map(halfway_and_final, range(10))], axis=0)
    assert warm[0] < cold[0] / 2
    assert misled[1] - misled[0] < aimless[0] / 10


def test_product_features_cut_regret_on_a_large_catalog():
    random = np.random.default_rng(0)
    size, colour = random.normal(5000, 900, 500), random.choice(["red", "blue", None], 500)
    appeal = np.exp(-3.5 + (size - 5000) / 900 + (colour == "red") + random.normal(0, 0.4, 500))
    market = sw.Market.multiplicative(appeal, [1, 0.7, 0.5, 0.4], np.ones(500))
    scenario = sw.Scenario(market, item_features={"size": size, "colour": colour})
    regret = final(sw.simulate(scenario, ["auto", "auto:features=none"], horizon=8000, runs=6))
    assert regret["auto"] < 0.6 * regret["auto:features=none"]


@pytest.mark.parametrize("values", [["phone", "desktop"], [320.0, 1920.0]])
@pytest.mark.parametrize("differ_in", ["taste", "position"])
def test_context_separates_visitors(values, differ_in):
    appeal, effects = np.geomspace(0.02, 0.6, 12), np.array([1, 0.4, 0.1])
    other = (appeal[::-1], effects) if differ_in == "taste" else (appeal, effects[::-1])
    markets = [sw.Market.multiplicative(*pair, np.ones(12)) for pair in ((appeal, effects), other)]
    scenario = sw.Scenario(markets, visitors={"screen": values})
    regret = final(sw.simulate(scenario, ["auto", "auto:features=none"], horizon=15_000, runs=6))
    assert regret["auto"] < 0.5 * regret["auto:features=none"]


def test_a_half_life_follows_a_market_that_changes():
    appeal, effects = np.geomspace(0.02, 0.5, 15), [1, 0.6, 0.4]
    before, after = (
        sw.Market.multiplicative(a, effects, np.ones(15)) for a in (appeal, appeal[::-1])
    )
    scenario = sw.Scenario(before, changes={15_000: after})
    regret = final(sw.simulate(scenario, ["auto", "auto:half_life=1000"], horizon=30_000, runs=6))
    assert regret["auto:half_life=1000"] < 0.6 * regret["auto"]
