"""What a shop would pick instead. Both get each candidate's id, price, rank and score."""

import math

import numpy as np

from benchmarks.tools import scaled

VW_SETTINGS = ["--epsilon 0.02 -l 0.01", "--epsilon 0.02 -l 0.1", "--squarecb -l 0.01"]


def features_of(candidates):
    scores = np.array([candidate.get("score", 0.0) for candidate in candidates])
    return np.column_stack(
        [
            [candidate["item"] for candidate in candidates],
            np.log([candidate["price"] for candidate in candidates]),
            np.log(np.arange(1.0, len(candidates) + 1)),
            scores - scores.mean(),
        ]
    )


class VowpalWabbit:
    """`--ccb_explore_adf`, with slot × feature interactions. A sale rewards by its price."""

    def __init__(self, settings, revenue, slots, seed):
        from vowpalwabbit import Workspace

        self.learner = Workspace(f"--ccb_explore_adf -q SA {settings} --random_seed {seed} --quiet")
        self.unit, self.slots, self.pages = np.median(revenue), range(slots), {}

    def propose(self, candidates):
        if id(candidates) not in self.pages:  # the simulator hands out the same lists again
            self.pages[id(candidates)] = ["ccb shared |U all"] + [
                f"ccb action |I i{item:.0f} |A price:{price - math.log(self.unit):.3f} "
                f"rank:{rank:.3f} score:{score:.3f}"
                for item, price, rank, score in features_of(candidates)
            ]
        slots = [f"ccb slot |S slot{slot}" for slot in self.slots]
        self.chosen = [
            ranked[0] for ranked in self.learner.predict(self.pages[id(candidates)] + slots)
        ]
        return [at for at, _ in self.chosen]

    def observe(self, items, chosen_slot, candidates):
        earned = 0.0 if chosen_slot is None else candidates[items[chosen_slot]]["price"] / self.unit
        labels = [
            f"ccb slot {at}:{-earned * (slot == chosen_slot)}:{chance} |S slot{slot}"
            for slot, (at, chance) in enumerate(self.chosen)
        ]
        self.learner.learn(self.pages[id(candidates)] + labels)


class LightGBMRanker:
    """LambdaMART with LightGBM's correction for position, and a sale's gain set by its price.

    It shows the shop's order until it is first trained, and always shuffles a share of the pages.
    """

    def __init__(self, shuffled, slots, seed):
        self.shuffled, self.slots, self.random = shuffled, slots, np.random.default_rng(seed)
        self.views, self.sales, self.model, self.layouts = 0, [], None, {}

    def propose(self, candidates):
        if self.random.random() < self.shuffled:
            return self.random.permutation(len(candidates))[: self.slots]
        if self.model is None:
            return np.arange(self.slots)
        if id(candidates) not in self.layouts:
            scores = self.model.predict(features_of(candidates), num_threads=1)
            self.layouts[id(candidates)] = np.argsort(-scores, kind="stable")[: self.slots]
        return self.layouts[id(candidates)]

    def observe(self, items, chosen_slot, candidates):
        self.views += 1
        if chosen_slot is not None:  # a page with no sale has no pair to rank
            price = candidates[items[chosen_slot]]["price"]
            self.sales.append((features_of(candidates)[items], chosen_slot, price))
        if self.views % scaled(10_000) == 0 and self.sales:
            self._train()

    def _train(self):
        import lightgbm

        pages, slots, prices = map(np.array, zip(*self.sales, strict=True))
        data = lightgbm.Dataset(
            np.vstack(pages),
            (slots[:, None] == np.arange(self.slots)).ravel() * 1,
            group=[self.slots] * len(pages),
            weight=np.repeat(prices / prices.mean(), self.slots),
            position=np.tile(np.arange(self.slots), len(pages)),
            categorical_feature=[0],
        )
        options = {"objective": "lambdarank", "num_leaves": 7, "learning_rate": 0.05}
        self.model = lightgbm.train(options | {"num_threads": 1, "verbose": -1}, data, 100)
        self.layouts = {}


def peer(name, setting):
    if name == "Vowpal Wabbit":
        return lambda revenue, slots, seed: VowpalWabbit(setting, revenue, slots, seed)
    return lambda slots, seed: LightGBMRanker(setting, slots, seed)
