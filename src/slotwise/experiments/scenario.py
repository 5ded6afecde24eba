"""A market with product features, visitors who differ, and tastes that change."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slotwise._arrays import Floats, Ints, whole_number
from slotwise.errors import InputError
from slotwise.features import Value, Vocabulary, checked_names, standardised
from slotwise.market import Market
from slotwise.optimizer import optimize
from slotwise.policies.requests import Description, priced

Table = Mapping[str, Sequence[Any]]


class World(NamedTuple):
    """A scenario as the compiled loop reads it. A case is one taste in one phase."""

    attraction: Floats  # cases × N × K
    best_revenue: Floats  # cases
    revenue: Floats  # N
    taste: Ints  # for each kind of visitor
    context: Floats  # kinds × encoded columns
    phase_ends: Ints  # the round at which each phase gives way to the next


class Scenario:
    """What `simulate` runs against when one `Market` is not enough.

    `markets` holds a market for each taste. Each visitor is a random row of the table `visitors`:
    a learner sees the row as context, and the visitor buys as in `markets[taste[row]]`. `changes`
    maps a round to the markets that hold from then on. All markets share their revenues.

    >>> rich, poor = Market([[0.1], [0.5]], [1, 2]), Market([[0.9], [0.1]], [1, 2])
    >>> Scenario([rich, poor], visitors={"device": ["desktop", "phone"]}, taste=[0, 1])
    <Scenario 'market': 2 tastes, 1 phases>
    """

    def __init__(
        self,
        markets: Market | Sequence[Market],
        *,
        item_features: Table | None = None,
        visitors: Table | None = None,
        taste: ArrayLike | None = None,
        changes: Mapping[int, Market | Sequence[Market]] | None = None,
    ) -> None:
        later = sorted(
            (whole_number("A change's round", at), m) for at, m in (changes or {}).items()
        )
        phases = [markets, *(changed for _, changed in later)]
        self._phases = [[phase] if isinstance(phase, Market) else list(phase) for phase in phases]
        self._phase_ends = [at for at, _ in later]
        tastes = len(self._phases[0])
        if tastes == 0 or any(len(phase) != tastes for phase in self._phases):
            raise InputError("A scenario needs a market for each taste, in every phase.")
        self.first = self._phases[0][0]
        for market in (market for phase in self._phases for market in phase):
            if not isinstance(market, Market):
                raise InputError(f"A scenario is made of markets, not of {type(market).__name__}.")
            if market.slots != self.first.slots or not np.array_equal(
                market.revenue, self.first.revenue
            ):
                raise InputError("The markets of a scenario must share their slots and revenues.")
        self._taste = np.arange(tastes) if taste is None else np.array(taste)
        if (
            self._taste.ndim != 1
            or not self._taste.size
            or not np.isin(self._taste, range(tastes)).all()
        ):
            raise InputError(f"taste must hold a number from 0 to {tastes - 1} for each visitor.")
        self._item_vocabulary, self.items = _rows(
            "item_features", item_features, len(self.first.revenue)
        )
        self._context_vocabulary, self.visitors = _rows("visitors", visitors, len(self._taste))

    @property
    def is_plain(self) -> bool:
        return len(self._phases) == len(self._phases[0]) == 1

    @cached_property
    def description(self) -> Description:
        """The features, as a learner is told them."""
        columns = self._item_vocabulary.kinds()
        features = standardised(self._item_vocabulary.encode_all(self.items), columns.numeric)[0]
        context = self._context_vocabulary.kinds()
        return Description(priced(self.first.revenue), features, columns, context_columns=context)

    @cached_property
    def world(self) -> World:
        cases = [market for phase in self._phases for market in phase]
        return World(
            np.array([market.attraction for market in cases]),
            np.array([optimize(market).revenue for market in cases]),
            self.first.revenue,
            self._taste.astype(np.int64),
            self._context_vocabulary.encode_all(self.visitors),
            np.array([*self._phase_ends, 2**62], np.int64),
        )

    def best_total(self, rounds: Ints) -> Floats:
        """The revenue that the best layouts are expected to earn up to each of `rounds`."""
        world = self.world
        by_phase = world.best_revenue.reshape(len(self._phases), -1)[:, world.taste].mean(axis=1)
        spans = np.diff(np.minimum.outer(rounds, world.phase_ends), axis=1, prepend=0)
        return np.asarray(spans @ by_phase)

    def draw(self, seed: int, run: int) -> "Scenario":
        """The scenario as one run meets it."""
        return self

    def __repr__(self) -> str:
        tastes, phases = len(self._phases[0]), len(self._phases)
        return f"<{type(self).__name__} {self.first.name!r}: {tastes} tastes, {phases} phases>"


class Shuffled(Scenario):
    """One market, with its products and slots numbered afresh in each run.

    A policy breaks ties by number, so in a market that lists the best first it would start ahead.
    """

    def draw(self, seed: int, run: int) -> Scenario:
        return _shuffled(self.first, seed, run)


@lru_cache(256)  # every policy meets the same ones
def _shuffled(market: Market, seed: int, run: int) -> Scenario:
    products, slots = map(np.random.default_rng([seed, run]).permutation, market.attraction.shape)
    revenue, name = market.revenue[products], market.name
    if market.appeal is None or market.position_effects is None:
        return Scenario(Market(market.attraction[np.ix_(products, slots)], revenue, name=name))
    appeal, effects = market.appeal[products], market.position_effects[slots]
    return Scenario(Market.multiplicative(appeal, effects, revenue, name=name))


def _rows(
    argument: str, columns: Table | None, count: int
) -> tuple[Vocabulary, list[dict[str, Value]]]:
    if not isinstance(columns, Mapping | None):
        raise InputError(f"{argument} must map each feature's name to a list of its values.")
    vocabulary = Vocabulary(checked_names(argument, columns or ()))
    for name, values in (columns or {}).items():
        if len(values) != count:
            raise InputError(f"{argument}[{name!r}] has {len(values)} values, not {count}.")
    if not columns:
        return vocabulary, [{}] * count
    rows = []
    for values in zip(*columns.values(), strict=True):
        rows.append(vocabulary.checked(dict(zip(columns, values, strict=True))))
        vocabulary.learn(rows[-1])
    return vocabulary, rows
