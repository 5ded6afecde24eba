"""The policies' indices, against a plain transcription of the formulas."""

from math import ceil, log, log2, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import slotwise as sw
from tests.shops import chosen_slot

MARKET = sw.Market.named("example-2")
N, K, T = 5, 3, 20_000
THETA = MARKET.position_effects
PRINTED = 16, (200 + 32 * sqrt(6)) / 3


def history(policy, rounds, seed=0, own_layouts=False):
    """The paper's w and n: a pair's wins, and its comparisons with buying nothing."""
    random, w, n = np.random.default_rng(seed), np.zeros((N, K)), np.zeros((N, K))
    for _ in range(rounds):
        items = policy.propose() if own_layouts else random.permutation(N)[:K]
        slot = chosen_slot(MARKET, items, random)
        policy.observe(items, slot)
        for k, i in enumerate(items):
            if i >= 0 and slot in (k, None):
                n[i, k] += 1
                w[i, k] += slot == k
    return w, n


def make(name, **options):
    return sw.make_policy(name, MARKET.revenue, K, horizon=T, position_effects=THETA, **options)


def p2mle_index(w, n, theta, confidence, factors=PRINTED):
    D = n @ theta
    if D == 0:
        return 1.0

    def score(v):
        return np.sum(w - n * v * theta / (1 + v * theta))

    v = 1.0 if score(1.0) >= 0 else brentq(score, 0, 1, xtol=1e-14)
    c, delta = 2 * (ceil(log2(T / theta.min())) + 1), 2 / (3 * N * T)
    L = confidence * log(c / delta)
    return v + factors[0] * sqrt(v * L / D) + factors[1] * L / D


def gp2_index(w, n, confidence, root=2, linear=6):
    if n == 0:
        return 1.0
    p, L = w / n, confidence * log(2 * (ceil(log2(T)) + 1) / (2 / (3 * K * N * T)))
    p = min(p + root * sqrt(p * (1 - p) * L / n) + linear * L / n, 0.5)
    return p / (1 - p)


@pytest.mark.parametrize("rounds", [0, 2, 30, 3000])
@pytest.mark.parametrize("confidence", [1.0, 0.01])
class TestIndices:
    def test_p2mle(self, rounds, confidence):
        policy = make("p2mle-ucb", confidence=confidence)
        w, n = history(policy, rounds)
        expected = [p2mle_index(w[i], n[i], THETA, confidence) for i in range(N)]
        np.testing.assert_allclose(policy.indices(), np.outer(expected, THETA), rtol=1e-9)

    def test_gp2(self, rounds, confidence):
        policy = make("gp2-ucb", confidence=confidence)
        w, n = history(policy, rounds)
        np.testing.assert_allclose(policy.indices(), np.vectorize(gp2_index)(w, n, confidence))

    @pytest.mark.parametrize(
        "name", ["p2mle-ucb", "gp2-ucb", "a-ucb-v", "a-ucb-gen", "tlr-ucb", "greedy"]
    )
    def test_the_layout_is_the_best_for_the_indices(self, rounds, confidence, name):
        policy = make(name) if name == "greedy" else make(name, confidence=confidence)
        history(policy, rounds, own_layouts=True)
        hoped = sw.Market(policy.indices(), MARKET.revenue)
        assert hoped.expected_revenue(policy.propose()) == pytest.approx(sw.optimize(hoped).revenue)


def test_a_product_that_won_every_comparison_is_estimated_at_one():
    policy = make("p2mle-ucb", confidence=0.0)
    policy.observe([0, 1, 2], 2)
    assert policy.indices()[2, 0] == 1.0


def test_unit_constants_are_each_one():
    w, n = history(policy := make("p2mle-ucb", constants="unit"), 3000)
    expected = [p2mle_index(w[i], n[i], THETA, 1.0, factors=(1, 1)) for i in range(N)]
    np.testing.assert_allclose(policy.indices(), np.outer(expected, THETA), rtol=1e-9)
    w, n = history(policy := make("gp2-ucb", constants="unit"), 3000)
    np.testing.assert_allclose(policy.indices(), np.vectorize(gp2_index)(w, n, 1.0, 1, 1))


@pytest.mark.parametrize("exploration", [None, 200])
def test_e_p2mle_explores_and_then_treats_its_estimate_as_true(exploration):
    policy, twin = (make("e-p2mle-ucb", exploration=exploration) for _ in range(2))
    purchases = history(twin, exploration or ceil(0.1 * sqrt(T)))[0].sum(axis=0)
    theta = (purchases + 1) / (purchases.max() + 1)
    w, n = history(policy, 400)
    expected = [p2mle_index(w[i], n[i], theta, 1.0) for i in range(N)]
    np.testing.assert_allclose(policy.indices(), np.outer(expected, theta), rtol=1e-9)


@pytest.mark.parametrize("name", ["e-p2mle-ucb", "joint-p2mle-ucb", "ei-tlr"])
def test_exploration_is_a_number_of_random_layouts_and_is_saved(name):
    policy = make(name, exploration=300, constants="unit")
    history(policy, 299)
    policy = sw.restore_policy(policy.to_bytes())
    assert len({tuple(policy.propose()) for _ in range(30)}) > 10
    history(policy, 1)
    assert len({tuple(policy.propose()) for _ in range(30)}) == 1


def test_the_joint_variant_maximises_the_likelihood_when_the_rounds_double():
    policy = make("joint-p2mle-ucb", confidence=0.0)
    w, n = history(policy, 10 * 2**8)

    def loss(logs):
        attraction, theta = np.exp(logs[:N, None] + logs[N:]), np.exp(logs[N:])
        ties = np.sum(np.log(theta) - 2 * np.log1p(theta))
        return -np.sum(w * np.log(attraction) - n * np.log1p(attraction)) - ties

    best = minimize(loss, np.zeros(N + K), bounds=[(None, 0)] * (N + K), tol=1e-13).x
    fitted = policy.indices()
    np.testing.assert_allclose(fitted, np.exp(best[:N, None] + best[N:]), rtol=1e-3)
    history(policy, 500, seed=1)
    np.testing.assert_allclose(
        policy.indices()[0] / policy.indices()[0, 0], fitted[0] / fitted[0, 0]
    )


@pytest.mark.parametrize(("constants", "factor"), [("printed", 48), ("unit", 1)])
@pytest.mark.parametrize(("name", "arms"), [("a-ucb-gen", N * K), ("a-ucb-v", N)])
def test_a_ucb_has_the_index_of_agrawal_up_to_one(name, arms, constants, factor):
    policy = make(name, constants=constants)
    for slot in (0, 0, 0, None):
        policy.observe([0, 1, 2], slot)
    assert policy.indices()[0, 0] == pytest.approx(1.0)
    for _ in range(1999):
        policy.observe([0, 1, 2], None)
    m, b = 3 / 2000, factor * log(sqrt(arms) * 2000 + 1) / 2000
    assert policy.indices()[0, 0] == pytest.approx(m + sqrt(m * b) + b)


def test_a_ucb_gen_tries_every_product_of_the_best_layout_in_every_slot():
    market, random, tried = sw.Market.named("example-6"), np.random.default_rng(0), set()
    policy = sw.make_policy("a-ucb-gen", market.revenue, market.slots)
    for _ in range(500):
        tried |= set(enumerate(items := policy.propose()))
        policy.observe(items, chosen_slot(market, items, random))
    assert tried >= {(slot, item) for slot in range(5) for item in sw.optimize(market).items}


@pytest.mark.parametrize(("constants", "two"), [("printed", 2), ("unit", 1)])
def test_tlr_has_its_radius(constants, two):
    policy = make("tlr-ucb", constants=constants)
    for _ in range(500):
        policy.observe([0, 1, 2], None)
    radius = sqrt(two * (two * log(N * T) + log(501)) / 500)
    assert policy.indices()[0, 0] == pytest.approx(radius)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("e-p2mle-ucb:position_effects=known", "no option 'position_effects'"),
        ("gp2-ucb:position_effects=known", "no option 'position_effects'"),
        ("p2mle-ucb:exploration=100", "no option 'exploration'"),
        ("greedy:constants=unit", "no option 'constants'"),
        ("gp2-ucb:constants=1", "printed, unit"),
        ("ei-tlr:exploration=0", "at least 1"),
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(policy, cause):
    with pytest.raises(sw.InputError, match=cause):
        sw.simulate(MARKET, policy, 10, 1)


@pytest.mark.parametrize("name", ["a-ucb-v", "a-ucb-gen", "tlr-ucb", "mnl-ts"])
def test_an_epoch_repeats_its_layout_until_nobody_buys(name):
    policy = make(name)
    history(policy, 50, own_layouts=True)
    items = policy.propose()
    for _ in range(20):
        policy.observe(items, 0)
        assert policy.propose().tolist() == items.tolist()


@pytest.mark.parametrize("name", ["p2mle-ucb", "gp2-ucb"])
def test_the_printed_indices_cover_the_truth_and_narrow_ones_do_not(name):
    def always_cover(confidence):
        for seed in range(8):
            policy = make(name, confidence=confidence)
            for step in range(10):
                history(policy, 100, seed=100 * seed + step, own_layouts=True)
                if (policy.indices() < MARKET.attraction - 1e-12).any():
                    return False
        return True

    assert always_cover(1.0)
    assert not always_cover(1e-6)
