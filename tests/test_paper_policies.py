"""The policies' indices, against a plain transcription of the formulas."""

from math import ceil, log, log2, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq

import slotwise as sw
from tests.shops import chosen_slot

MARKET = sw.Market.named("example-2")
N, K, T = 5, 3, 20_000
THETA = MARKET.position_effects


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


def p2mle_index(w, n, theta, confidence):
    D = n @ theta
    if D == 0:
        return 1.0

    def score(v):
        return np.sum(w - n * v * theta / (1 + v * theta))

    v = 1.0 if score(1.0) >= 0 else brentq(score, 0, 1, xtol=1e-14)
    c, delta = 2 * (ceil(log2(T / theta.min())) + 1), 2 / (3 * N * T)
    L = confidence * log(c / delta)
    return v + 16 * sqrt(v * L / D) + (200 + 32 * sqrt(6)) / 3 * L / D


def gp2_index(w, n, confidence):
    if n == 0:
        return 1.0
    p, L = w / n, confidence * log(2 * (ceil(log2(T)) + 1) / (2 / (3 * K * N * T)))
    p = min(p + 2 * sqrt(p * (1 - p) * L / n) + 6 * L / n, 0.5)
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


def test_e_p2mle_explores_and_then_treats_its_estimate_as_true():
    policy, twin = make("e-p2mle-ucb"), make("e-p2mle-ucb")
    purchases = history(twin, ceil(0.1 * sqrt(T)))[0].sum(axis=0)
    theta = (purchases + 1) / (purchases.max() + 1)
    w, n = history(policy, 400)
    expected = [p2mle_index(w[i], n[i], theta, 1.0) for i in range(N)]
    np.testing.assert_allclose(policy.indices(), np.outer(expected, theta), rtol=1e-9)


def test_a_ucb_gen_has_the_index_of_agrawal():
    policy = make("a-ucb-gen")
    for slot in (0, 0, 1, None, 0, None):
        policy.observe([0, 1, 2], slot)
    m, b = 3 / 2, 48 * log(sqrt(N * K) * 2 + 1) / 2
    assert policy.indices()[0, 0] == pytest.approx(m + sqrt(m * b) + b)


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
