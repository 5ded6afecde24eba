import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import LinearConstraint, linear_sum_assignment, milp

import slotwise as sw

# Few distinct values make ties and zeros common.
values = st.sampled_from([0.0, 0.25, 0.5, 1.0, 3.0]) | st.floats(1e-3, 10)


@st.composite
def problems(draw):
    products, slots = draw(st.integers(1, 6)), draw(st.integers(1, 4))
    attraction = draw(arrays(float, (products, slots), elements=values, fill=st.nothing()))
    return attraction, draw(arrays(float, products, elements=values, fill=st.nothing()))


def earned(attraction, revenue, items):
    shown = [(item, slot) for slot, item in enumerate(items) if item >= 0]
    total = 1 + sum(attraction[pair] for pair in shown)
    return sum(revenue[item] * attraction[item, slot] for item, slot in shown) / total


def obeys(items, allowed=None, pin=None, categories=None, max_per_category=None, fill=False):
    shown = [(item, slot) for slot, item in enumerate(items) if item >= 0]
    per_category = Counter(categories[item] for item, _ in shown) if categories else Counter()
    del per_category[None]
    return (
        len({item for item, _ in shown}) == len(shown)
        and (allowed is None or all(allowed[pair] for pair in shown))
        and all(items[slot] == item for item, slot in (pin or {}).items())
        and (max_per_category is None or max(per_category.values(), default=0) <= max_per_category)
    )


def brute_force(attraction, revenue, **rules):
    """(slots filled if that counts, revenue) of the best legal layout, or None."""
    products, slots = attraction.shape
    return max(
        (
            (rules.get("fill", 0) * sum(i >= 0 for i in items), earned(attraction, revenue, items))
            for items in itertools.product(range(-1, products), repeat=slots)
            if obeys(items, **rules)
        ),
        default=None,
    )


def scipy_dinkelbach(attraction, revenue):
    level = 0.0
    while True:
        weight = np.maximum(revenue - level, 0)[:, None] * attraction
        rows, columns = linear_sum_assignment(weight, maximize=True)
        shown = attraction[rows, columns] * (weight[rows, columns] > 0)
        better = revenue[rows] @ shown / (1 + shown.sum())
        if better <= level:
            return level
        level = better


@settings(max_examples=300)
@given(problems())
def test_matches_brute_force(problem):
    best = sw.optimize(*problem)
    assert obeys(best.items)
    assert best.revenue == pytest.approx(earned(*problem, best.items), rel=1e-12)
    assert best.revenue == pytest.approx(brute_force(*problem)[1], rel=1e-11)


@settings(max_examples=600)
@given(problems(), st.data())
def test_rules_in_combination_match_brute_force(problem, data):
    products, slots = problem[0].shape
    mostly_true = st.sampled_from([True, True, False])
    masks = arrays(bool, (products, slots), elements=mostly_true, fill=st.nothing())
    labels = st.lists(st.sampled_from(["a", "b", None]), min_size=products, max_size=products)
    pins = st.dictionaries(st.integers(0, products - 1), st.integers(0, slots - 1), max_size=2)
    rules = {
        "fill": data.draw(st.booleans()),
        "allowed": data.draw(st.none() | masks),
        "pin": data.draw(st.none() | pins),
        "categories": data.draw(labels),
        "max_per_category": data.draw(st.none() | st.integers(0, 2)),
    }
    expected = brute_force(*problem, **rules)
    if expected is None:
        with pytest.raises(sw.InputError, match="pin"):
            sw.optimize(*problem, **rules)
        return
    best = sw.optimize(*problem, **rules)
    assert obeys(best.items, **rules)
    assert rules["fill"] * (best.items >= 0).sum() == expected[0]
    assert earned(*problem, best.items) == pytest.approx(expected[1], rel=1e-10)


@settings(max_examples=120)
@given(st.integers(1, 1500), st.integers(1, 25), st.integers(0, 2**32), st.sampled_from([0, 1, 9]))
def test_matches_scipy_on_large_markets(products, slots, seed, decimals):
    random = np.random.default_rng(seed)
    synergy = random.lognormal(0, random.choice([0, 0.3, 1.5]), (products, slots))
    attraction = np.outer(random.lognormal(-1, 1, products), random.random(slots)) * synergy
    attraction = attraction.round(decimals) * random.choice([0.01, 1])
    revenue = random.lognormal(0, random.choice([0, 0.5, 2]), products).round(decimals)
    best = sw.optimize(attraction, revenue)
    assert obeys(best.items)
    assert best.revenue == pytest.approx(scipy_dinkelbach(attraction, revenue), rel=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_no_integer_program_beats_it_under_rules_on_larger_markets(seed):
    random = np.random.default_rng(seed)
    products, slots, cap, fill = 60, 7, int(random.integers(1, 3)), bool(seed % 2)
    attraction = random.lognormal(-1, 1, (products, slots))
    revenue = random.lognormal(0, 1, products)
    categories = random.integers(random.integers(2, 9), size=products)
    allowed = random.random((products, slots)) < random.choice([0.1, 0.7])
    rules = {"allowed": allowed, "categories": list(categories), "max_per_category": cap}
    best = sw.optimize(attraction, revenue, fill=fill, **rules)
    assert obeys(best.items, **rules)

    per_product = np.kron(np.eye(products), np.ones(slots))
    limits = [
        LinearConstraint(per_product, ub=1),
        LinearConstraint(np.kron(np.ones(products), np.eye(slots)), ub=1),
        LinearConstraint(np.eye(8)[categories].T @ per_product, ub=cap),
    ]
    bonus = 1e4 * fill
    weight = (revenue - best.revenue)[:, None] * attraction + bonus
    rival = milp(-weight.ravel(), constraints=limits, bounds=(0, allowed.ravel()))
    assert -rival.fun == pytest.approx(best.revenue + bonus * (best.items >= 0).sum(), abs=1e-6)


@settings(max_examples=200)
@given(problems())
def test_selection_matches_brute_force(problem):
    attraction, revenue = problem
    market = sw.Market.multiplicative(attraction[:, 0], attraction[0], revenue)
    best = sw.optimize(market)
    assert market.expected_revenue(best.items) == best.revenue
    assert best.revenue == pytest.approx(brute_force(market.attraction, revenue)[1], rel=1e-11)


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e9, 1e60])
def test_the_unit_of_revenue_changes_no_decision(unit):
    random = np.random.default_rng(0)
    attraction, revenue = random.random((40, 6)), random.random(40)
    best, scaled = sw.optimize(attraction, revenue), sw.optimize(attraction, revenue * unit)
    assert scaled.items.tolist() == best.items.tolist()
    assert scaled.revenue == pytest.approx(best.revenue * unit)


def test_a_slot_stays_empty_when_that_earns_more():
    attraction, revenue = np.ones((2, 2)), [10, 1]
    assert sorted(sw.optimize(attraction, revenue).items) == [-1, 0]
    assert sorted(sw.optimize(attraction, revenue, fill=True).items) == [0, 1]


def test_a_huge_attraction_does_not_hide_a_better_layout():
    assert sw.optimize([[1e17], [1.0]], [1, 10]).revenue == 5


def test_caps_can_differ_by_category():
    best = sw.optimize(
        np.ones((4, 4)), [4] * 4, categories=list("aabb"), max_per_category={"a": 1}, fill=True
    )
    assert sorted(best.items)[2:] == [2, 3]
    assert (best.items >= 0).sum() == 3


@pytest.mark.parametrize(
    ("attraction", "revenue", "rules", "cause"),
    [
        ([[1, np.nan]], [1], {}, r"attraction\[0, 1\] is NaN"),
        ([[1]], [-2], {}, r"revenue\[0\] is negative"),
        ([[np.inf]], [1], {}, "infinite"),
        ([1, 2], [1, 2], {}, "shape"),
        ([[1], [2, 3]], [1, 2], {}, "a row per product"),
        ([["x"]], [1], {}, "could not convert"),
        ([[1], [2]], [1], {}, "2 products but revenues for 1"),
        (np.ones((0, 2)), [], {}, "empty"),
        ([[1]], None, {}, "needs revenues"),
        ([[1], [1]], [1, 1], {"pin": {0: 0, 1: 0}}, "and so is product 0"),
        ([[1]], [1], {"pin": {0: 3}}, "slots are 0 to 0"),
        ([[1]], [1], {"pin": {0: 0}, "allowed": [[False]]}, "not allowed"),
        ([[1]], [1], {"allowed": [True]}, "shape"),
        ([[1]], [1], {"max_per_category": 1}, "needs categories"),
        ([[1]], [1], {"pin": {0: 0}, "categories": ["x"], "max_per_category": 0}, "category 'x'"),
    ],
)
def test_bad_input_names_its_cause(attraction, revenue, rules, cause):
    with pytest.raises(sw.InputError, match=cause):
        sw.optimize(attraction, revenue, **rules)
