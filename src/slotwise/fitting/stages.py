"""The two regressions of a fit: of the choice on a page, and of the purchase after a click."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from slotwise._arrays import Bools, Floats, Ints
from slotwise.errors import InputError, listing
from slotwise.fitting.fitted import OFTEN, Dearness, Effects, Term
from slotwise.fitting.kernels import Design
from slotwise.fitting.newton import Mode, find_mode
from slotwise.fitting.objective import Objective
from slotwise.fitting.shuffling import have_usual_places
from slotwise.fitting.synergy import NO_SYNERGY
from slotwise.fitting.terms import choose_terms, term_matrix
from slotwise.logs.names import plain
from slotwise.logs.pages import Pages

MAX_LINKS = 250_000_000  # items × (positions + feature columns)
_CONVERSION_PRECISION = 10.0  # of a feature's effect: purchases are few, and it is seldom large
_USUAL_SLOPE = -0.6  # position k is usually worth about k to this power
_FOLDS = 5
_LARGE_LOG = 500_000  # rows, above which one fold tells enough


class Recipe(NamedTuple):
    included: Bools  # pages
    has_outside: bool  # do some visitors choose nothing?
    item_effects: bool
    draws: float
    first: int  # the first usable slot
    items_move: bool


class Fold(NamedTuple):
    """Pages that were held out, and each stage's mode without them."""

    held: Bools
    choice: Mode
    purchase: Mode | None


@dataclass
class Stage:
    objective: Objective
    prior: Floats
    mode: Mode

    def refitted(self, kept: Bools) -> Mode:
        whole = self.objective.design
        self.objective.design = whole._replace(weight=whole.weight * kept)
        mode = find_mode(self.objective, self.prior, self.mode, False, tolerance=1e-3)
        self.objective.design = whole
        return mode


class Stages:
    """Item effects shrink toward what an item's features and *traits* predict.

    One trait is its price: otherwise a dear item that was seldom shown would pass for as appealing
    as a cheap one, and win every layout. The other is its usual place, where the site has an
    order: otherwise the quality of that order would pass for an effect of position.
    """

    def __init__(self, pages: Pages, recipe: Recipe, on_step: Callable[[], None]) -> None:
        self.pages, self.recipe = pages, recipe
        self.terms = choose_terms(pages, robust=recipe.item_effects)
        if len(pages.items) * (len(pages.positions) + len(self.terms)) > MAX_LINKS:
            raise InputError(
                f"Items × (positions + feature columns) is past the limit of {MAX_LINKS:,}."
            )
        self.dearness, self._has_dearness = _dearness(pages, recipe.item_effects)
        traits = [self.dearness.of(np.nan_to_num(pages.item_prices))] * self._has_dearness
        if recipe.item_effects and recipe.items_move and have_usual_places(pages):
            traits.append(_usual_depth(pages))
        self.features = term_matrix(pages.features, len(pages.item), self.terms, len(traits))
        own = self.features[:, : len(self.terms)].T
        means = [_item_means(pages, column) for column in own]
        self.usual = np.reshape([*means, *traits], (-1, len(pages.items))).T  # items × features
        for at, trait in enumerate(traits, len(self.terms)):
            self.features[:, at] = trait[pages.item]
        self.choice = self._choice_stage(on_step)
        if recipe.item_effects and not recipe.items_move:
            self._assume_usual_curve()
        self.clicks = np.flatnonzero(pages.chosen)
        self.purchase = None if pages.bought is None else self._purchase_stage(pages.bought)

    def folds(self, every: bool = False) -> list[Fold]:
        """Each holds out a fifth of the pages."""
        pages, folds = self.pages, []
        number = (_FOLDS * np.random.RandomState(0).random_sample(len(pages))).astype(int)
        for fold in range(_FOLDS if every or len(pages.item) <= _LARGE_LOG else 1):
            held = number == fold
            kept = ~held[pages.page_of(self.clicks)]
            second = self.purchase.refitted(kept) if self.purchase else None
            folds.append(Fold(held, self.choice.refitted(~held), second))
        return folds

    def parts(self, mode: Mode) -> tuple[Floats, Floats, Floats]:
        """Slot effects, weights and item effects."""
        items = len(self.pages.items) * self.recipe.item_effects
        shared, effects = np.split(mode.parameters, [len(mode.parameters) - items])
        slots, weights = np.split(shared, [len(shared) - self.usual.shape[1]])
        return slots, weights, effects if items else np.zeros(len(self.pages.items))

    def by_item(self, mode: Mode) -> Floats:
        """Each item's log odds at its usual features, less the slot's effect."""
        _, weights, effects = self.parts(mode)
        return effects + self.usual @ weights

    def by_row(self, mode: Mode, rows: Ints) -> Floats:
        _, weights, effects = self.parts(mode)
        return effects[self.pages.item[rows]] + self.features[rows] @ weights

    def conversions(self, mode: Mode | None, rows: Ints | None = None) -> Floats:
        """Of these rows, or else of each item."""
        if mode is None:
            return np.ones(len(self.pages.items) if rows is None else len(rows))
        logs = self.by_item(mode) if rows is None else self.by_row(mode, rows)
        return np.asarray(expit(mode.parameters[0] + logs))

    def borrowed_share(self) -> float:
        """How much of a typical row's item effects comes from the prior, from 0 to 1."""
        shares = [0.0]
        for stage in filter(None, (self.choice, self.purchase)):
            if stage.objective.design.items:
                stage.objective.evaluate(stage.mode.parameters)
                own = stage.objective.item_curvature * stage.mode.item_variance
                shares.append(float(np.average(1.0 / (1.0 + own), weights=self.pages.shown)))
        return max(shares)

    def effects(self, mode: Mode) -> Effects:
        (_, weights, effects), count = self.parts(mode), len(self.terms)
        with_traits = effects + self.usual[:, count:] @ weights[count:]
        dearness = float(weights[count]) if self._has_dearness else 0.0
        return Effects(with_traits, weights[:count], dearness)

    def _choice_stage(self, on_step: Callable[[], None]) -> Stage:
        pages, recipe = self.pages, self.recipe
        weight = np.where(
            recipe.included, recipe.draws if pages.weight is None else pages.weight, 0
        )
        design = Design(
            *(pages.starts, pages.item, pages.slot, pages.chosen, self.features, weight),
            synergy=NO_SYNERGY,
            slots=len(pages.positions),
            items=len(pages.items) * recipe.item_effects,
            outside=float(recipe.has_outside),
            share=1.0 / recipe.draws if recipe.draws > 1.0 else 0.0,
        )
        objective, prior = Objective(design), choice_prior(pages.positions, design, recipe.first)
        start = _start(objective, pages, recipe.draws)
        _check_identified(objective, start, self.terms, pages.source)
        return Stage(objective, prior, find_mode(objective, prior, start, on_step=on_step))

    def _assume_usual_curve(self) -> None:
        """Where items never move, any curve fits as well as any other. The rest is appeal."""
        pages, (slots, _, effects) = self.pages, self.parts(self.choice.mode)
        shift = (slots - _USUAL_SLOPE * np.log(pages.positions))[pages.slot]
        shift = _item_means(pages, shift)
        slots[:] = _USUAL_SLOPE * np.log(pages.positions) + shift.mean()
        effects += shift - shift.mean()
        self.choice.objective.evaluate(self.choice.mode.parameters)

    def _purchase_stage(self, bought: Bools) -> Stage:
        """Each click is a page of one row."""
        pages, clicks = self.pages, self.clicks
        weight = np.ones(len(clicks)) if pages.weight is None else pages.weight[clicks]
        design = Design(
            *(np.arange(len(clicks) + 1), pages.item[clicks], np.zeros(len(clicks), np.int32)),
            chosen=bought[clicks],
            features=self.features[clicks],
            weight=weight,
            synergy=NO_SYNERGY,
            slots=1,
            items=self.choice.objective.design.items,
            outside=1.0,
        )
        objective, share = Objective(design), np.average(design.chosen, weights=weight)
        prior = np.diag([1e-4] + [_CONVERSION_PRECISION] * self.features.shape[1])
        start = np.append(np.log(share / (1.0 - share)), np.zeros(objective.size - 1))
        return Stage(objective, prior, find_mode(objective, prior, Mode(start, 0.1)))


def choice_prior(positions: list[int], design: Design, first: int, groups: int = 1) -> Floats:
    """The precision of the shared parameters. Without item effects it penalises nothing."""
    count = len(positions)
    prior = np.zeros((design.shared, design.shared))
    if design.items or groups > 1:
        # A weak random walk: it only steadies positions that were hardly ever chosen.
        steps = np.diff(np.eye(count), axis=0)
        walk = steps.T @ (steps / (0.1 + 2.0 * np.diff(np.log(positions)))[:, None])
        prior[: design.slots, : design.slots] = np.kron(np.eye(groups), walk + 1e-4 * np.eye(count))
        prior[design.slots :, design.slots :] = 0.04 * np.eye(design.shared - design.slots)
    if not design.outside:  # only differences matter, so this pins the level and changes no chance
        prior[first, first] += len(design.weight)
    return prior


def _dearness(pages: Pages, item_effects: bool) -> tuple[Dearness, bool]:
    """And whether it is a trait. A price among the user's features does that job already."""
    priced, column = pages.item_prices > 0, plain(pages.columns["price"] or "")
    if pages.price is None:
        return Dearness(), False
    logs = np.log(pages.item_prices[priced])
    highest = np.nanquantile(pages.price[:: 1 + len(pages.price) // 200_000], 0.99, method="higher")
    highest = max(highest, pages.item_prices[priced & (pages.shown >= OFTEN)].max(initial=0.0))
    dearness = Dearness(float(logs.mean()), float(logs.std()) or 1.0, float(highest))
    has_price = any(plain(name).removeprefix("log") in (column, "price") for name in pages.features)
    return dearness, bool(item_effects and not has_price and len(logs) >= 10 and np.ptp(logs) > 0)


def _item_means(pages: Pages, values: Floats) -> Floats:
    weighted = values if pages.weight is None else values * pages.weight
    return np.asarray(np.bincount(pages.item, weighted) / pages.shown)


def _usual_depth(pages: Pages) -> Floats:
    depth = _item_means(pages, np.log(pages.positions)[pages.slot])
    return np.asarray((depth - depth.mean()) / (depth.std() or 1.0))


def _start(objective: Objective, pages: Pages, draws: float) -> Mode:
    """Each slot's odds of being chosen, as if all items were alike."""
    design, parameters = objective.design, np.zeros(objective.size)
    shown = np.bincount(design.slot, pages.weight, design.slots)
    wins = np.bincount(design.slot[design.chosen], pages.weights(design.chosen), design.slots)
    rates = (wins + 0.5) / (shown + 1.0) / draws
    leaving = np.average(pages.choices == 0, weights=pages.weight)
    reference = 1.0 - (1.0 - leaving) / draws + 1e-3 if design.outside else rates[0]
    parameters[: design.slots] = np.log(rates / reference)
    return Mode(parameters, item_variance=0.25)


def _check_identified(objective: Objective, start: Mode, terms: list[Term], source: str) -> None:
    """Refuse features whose effects no amount of this data could tell from the others'."""
    if not terms:
        return
    objective.evaluate(start.parameters)
    slots = objective.design.slots
    information = objective.curvature()[0][: slots + len(terms), : slots + len(terms)]
    among_slots = np.linalg.pinv(information[:slots, :slots], 1e-11, hermitian=True)
    links = information[slots:, :slots]
    values, vectors = np.linalg.eigh(information[slots:, slots:] - links @ among_slots @ links.T)
    if values[0] < 1e-10 * objective.chance.sum():
        names = [
            term.label for term, part in zip(terms, vectors[:, 0], strict=True) if abs(part) > 0.01
        ]
        cause = "does not vary within pages, or only with the position"
        if len(names) > 1:
            cause = "can be worked out from one another; leave one out"
        raise InputError(f"{source}: {listing(names)} {cause}, so no effect can be estimated.")
