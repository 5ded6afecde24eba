"""What slotwise is measured against: NumPy and SciPy, and Vowpal Wabbit."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment


def scipy_dinkelbach(attraction, revenue, level=0.0):
    """The best layout and its revenue. Products that cannot gain are left out of each matching."""
    best = np.full(attraction.shape[1], -1), 0.0
    while True:
        useful = np.flatnonzero(revenue > level)
        weight = (revenue[useful] - level)[:, None] * attraction[useful]
        rows, slots = linear_sum_assignment(weight, maximize=True)
        shown = attraction[useful[rows], slots]
        earned = shown @ revenue[useful[rows]] / (1 + shown.sum())
        if earned <= best[1] * (1 + 1e-13) and best[1] > 0:
            return best
        items = np.full(attraction.shape[1], -1)
        items[slots] = useful[rows]
        if earned == level:
            return items, earned
        best, level = (items, earned), earned


class NumpyGP2:
    def __init__(self, market, horizon):
        self.revenue, self.level = market.revenue, 0.0
        self.wins, self.trials = np.zeros((2, *market.attraction.shape))
        self.index = np.ones_like(self.wins)
        self.log_term = math.log(3 * self.wins.size * horizon * (math.ceil(math.log2(horizon)) + 1))

    def propose(self):
        items, self.level = scipy_dinkelbach(self.index, self.revenue, self.level)
        return items

    def observe(self, items, slots, bought):
        pairs = items[slots], slots
        self.trials[pairs] += 1
        self.wins[pairs] += bought
        rate, slack = self.wins[pairs] / self.trials[pairs], self.log_term / self.trials[pairs]
        bound = np.minimum(rate + 2 * np.sqrt(rate * (1 - rate) * slack) + 6 * slack, 0.5)
        self.index[pairs] = bound / (1 - bound)


class NumpyP2MLE:
    """For position effects that fall from the first slot to the last."""

    def __init__(self, market, horizon):
        self.revenue, self.effects, self.level = market.revenue, market.position_effects, 0.0
        products = len(self.revenue)
        self.wins, self.appeal = np.zeros((2, products))
        self.trials, self.index = np.zeros(market.attraction.shape), np.ones(products)
        peeling = math.ceil(math.log2(horizon / self.effects.min())) + 1
        self.log_term = math.log(3 * peeling * products * horizon)

    def propose(self):
        while True:
            weight = (self.revenue - self.level) * self.index
            top = np.argsort(-weight)[: len(self.effects)]
            shown = self.index[top] * self.effects * (weight[top] > 0)
            level, self.level = self.level, shown @ self.revenue[top] / (1 + shown.sum())
            if abs(level - self.level) < 1e-13:
                return np.where(shown > 0, top, -1)

    def observe(self, items, slots, bought):
        products = items[slots]
        self.trials[products, slots] += 1
        self.wins[products] += bought
        exposure, appeal = self.trials[products] * self.effects, self.appeal[products]
        for _ in range(100):  # Newton's method, for all the products at once
            miss = 1 / (1 + appeal[:, None] * self.effects)
            score = self.wins[products] - appeal * (exposure * miss).sum(axis=1)
            previous, appeal = (
                appeal,
                np.clip(appeal + score / (exposure * miss**2).sum(axis=1), 0, 1),
            )
            if (np.abs(appeal - previous) <= 1e-7 * appeal).all():
                break
        slack, self.appeal[products] = self.log_term / exposure.sum(axis=1), appeal
        self.index[products] = (
            appeal + 16 * np.sqrt(appeal * slack) + (200 + 32 * 6**0.5) / 3 * slack
        )


def numpy_run(policy, market, best_revenue, horizon):
    """One run's regret."""
    regret = 0.0
    for draw in np.random.default_rng(0).random(horizon):
        items = policy.propose()
        slots = np.flatnonzero(items >= 0)
        shown = market.attraction[items[slots], slots]
        cumulative = shown.cumsum()
        regret += best_revenue - shown @ market.revenue[items[slots]] / (1 + cumulative[-1])
        choice = cumulative.searchsorted(draw * (1 + cumulative[-1]))
        bought = choice < len(slots)
        policy.observe(items, slots[choice : choice + 1] if bought else slots, bought)
    return regret


VW_SETTINGS = ["--epsilon 0.05", "--epsilon 0.05 -l 0.05", "--squarecb", "--squarecb -l 0.05"]


class VowpalWabbit:
    """`--ccb_explore_adf` through its Python text interface. A purchase rewards its slot."""

    def __init__(self, settings, revenue, slots, seed, items=None):
        from vowpalwabbit import Workspace

        self.learner = Workspace(
            f"--ccb_explore_adf -q UA -q SA --cubic USA {settings} --random_seed {seed} --quiet"
        )
        self.reward = revenue / revenue.max()
        self.actions = [
            f"ccb action |A item{item} price:{reward:.4f} {_features(items[item] if items else {})}"
            for item, reward in enumerate(self.reward)
        ]
        self.slots = [f"|S slot{slot}" for slot in range(slots)]

    def propose(self, context=None):
        self.page = [f"ccb shared |U all {_features(context or {})}", *self.actions]
        ranked = self.learner.predict(self.page + [f"ccb slot {slot}" for slot in self.slots])
        self.chosen = [choices[0] for choices in ranked]
        return [item for item, _ in self.chosen]

    def observe(self, items, chosen_slot, context=None):
        labels = [
            f"ccb slot {item}:{-self.reward[item] * (slot == chosen_slot)}:{chance} |S slot{slot}"
            for slot, (item, chance) in enumerate(self.chosen)
        ]
        self.learner.learn(self.page + labels)


def vowpal_wabbit(settings, items=None):
    return lambda revenue, slots, seed: VowpalWabbit(settings, revenue, slots, seed, items)


def _features(values):
    return " ".join(f"{k}={v}" if isinstance(v, str) else f"{k}:{v:.4f}" for k, v in values.items())
