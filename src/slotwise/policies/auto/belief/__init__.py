"""What is believed of the wins on a page. It knows nothing of exploring, or of risk."""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import effects, tuning
from slotwise.policies.auto.belief import attention, drift, trust
from slotwise.policies.auto.belief.attention import Attention, passing_rate, win_weight
from slotwise.policies.auto.belief.drift import Drift
from slotwise.policies.auto.belief.products import (
    Products,
    borrowed_share,
    counts,
    fit_appeal,
    pair_rate,
)
from slotwise.policies.auto.belief.regression import (
    Regression,
    newton_step,
    remember,
    write_variances,
)
from slotwise.policies.auto.belief.trust import Log
from slotwise.policies.auto.effects import Effects
from slotwise.policies.auto.effects.context import expect_product, observe_page
from slotwise.policies.auto.effects.showing import Showing
from slotwise.policies.auto.fields import Fading, derived, fade, part
from slotwise.policies.auto.numerics import bounded_exp, saturation
from slotwise.policies.requests import Candidates, Lesson


class Belief(NamedTuple):
    products: Products = part(Products)
    attention: Attention = part(Attention)
    regression: Regression = part(Regression)
    effects: Effects = part(Effects)
    log: Log = part(Log)
    drift: Drift = part(Drift)
    slot_factors: Floats = derived("K", 1.0)  # for the visitor that was set last
    # Fits are numbered. A product's is good until its own evidence changes, or the next refit.
    fits: Ints = derived("", 0)
    last_refit: Ints = derived("", 0)
    fitted_at: Ints = derived("N", 0)
    rates: Floats = derived("K")  # of the page that is being learned
    factors: Floats = derived("K")
    wins: Floats = derived("K")
    shares: Floats = derived("K")


@inlined_kernel
def look_up(belief: Belief, product: int) -> int:
    """The product's row, fitted. It is fitted only when asked for, so a catalog may be large."""
    item = product if product >= 0 else len(belief.fitted_at) - 1
    if belief.fitted_at[item] <= belief.last_refit[0]:
        fit_product(belief, item)
    return item


@kernel
def fit_product(belief: Belief, item: int) -> None:
    fit_appeal(
        belief.products, item, bounded_exp(effects.expected_log_appeal(belief.effects, item))
    )
    if not belief.products.seen[item] and len(belief.effects.context.visitor) > 0:
        expect_product(belief.effects.context, item, belief.effects.features.centre[item])
    belief.fits[0] += 1
    belief.fitted_at[item] = belief.fits[0]


@inlined_kernel
def predict(belief: Belief, candidates: Candidates, at: int) -> tuple[int, float, float]:
    """The candidate's row, this request's factor on its rates, and the variance of that's log."""
    item = look_up(belief, candidates.products[at])
    borrowed = borrowed_share(belief.products, item)
    mean, variance = effects.predict(belief.effects, candidates, at, item, borrowed)
    return item, bounded_exp(mean), variance


@inlined_kernel
def write_slot_variances(belief: Belief, item: int, variances: Floats) -> None:
    centre = belief.effects.features.centre[item]
    write_variances(belief.regression, belief.products, item, centre, variances)


@kernel
def write_page(
    belief: Belief, candidates: Candidates, layout: Ints, factors: Floats, rates: Floats
) -> float:
    """Write each slot's rate, and the request's factor in it. Returns the sum of the rates."""
    total = 0.0
    for slot, at in enumerate(layout):
        factors[slot] = rates[slot] = 0.0
        if at != EMPTY:
            item, factor, _ = predict(belief, candidates, at)
            factors[slot] = factor * belief.slot_factors[slot]
            rates[slot] = factors[slot] * pair_rate(belief.products, item, slot)
            total += rates[slot]
    return total


@kernel
def enrol(belief: Belief, candidates: Candidates, layout: Ints) -> None:
    """From now on the layout's products count as seen. Each must have a number of its own."""
    for at in layout:
        if at != EMPTY:
            item = look_up(belief, candidates.products[at])
            belief.products.seen[item] = True
            if effects.centre(belief.effects, candidates, at, item):
                fit_product(belief, item)


@kernel
def observe(belief: Belief, lesson: Lesson, winning: int) -> float:
    """A page exposes each of its pairs by 1 / (its total rate). Returns the wins expected of it.

    A reaction of `winning` or more is a win. The page's products must have been enrolled.
    """
    candidates, products, won = lesson.candidates, belief.products, 0.0
    effects.set_request(belief.effects, lesson.context, lesson.candidates.page, belief.slot_factors)
    write_page(belief, candidates, lesson.items, belief.factors, belief.rates)
    for slot, reaction in enumerate(lesson.reactions):
        belief.wins[slot] = reaction >= winning and lesson.items[slot] != EMPTY
    expected = attention.observe(
        belief.attention, belief.rates, belief.wins, lesson.seen, belief.shares
    )
    for slot, at in enumerate(lesson.items):
        if at == EMPTY:
            continue
        item, chance = candidates.products[at], belief.rates[slot] * belief.shares[slot]
        weight, win = win_weight(belief.attention, chance), belief.wins[slot]
        weight *= effects.leave_to_product(belief.effects, candidates, item, weight * win)
        exposure = weight * belief.factors[slot] * belief.shares[slot]
        drift.observe(
            belief.drift, item, weight * win, exposure * products.slot_effects[slot], False
        )
        products.exposure[item, slot] += exposure
        products.wins[item, slot] += weight * win
        if exposure > 0.0:
            all_wins, all_exposure = counts(products, item)
            share = exposure * products.slot_effects[slot] / all_exposure
            surprise = weight * win - share * all_wins
            showing = Showing(at, item, slot, win, chance, weight, share, surprise)
            effects.observe(belief.effects, candidates, showing)
        belief.fitted_at[item], won = 0, won + win
    observe_page(belief.effects.context, lesson.context, expected, won, belief.attention.rivalry[0])
    return expected


@kernel
def amend(belief: Belief, lesson: Lesson, slot: int, more_wins: float, more_pages: float) -> None:
    """Add a win to a page that was learned, or take one back. So too a whole page of one slot."""
    products, attention, at = belief.products, belief.attention, lesson.items[slot]
    effects.set_request(belief.effects, lesson.context, lesson.candidates.page, belief.slot_factors)
    item, factor, _ = predict(belief, lesson.candidates, at)
    rate = factor * belief.slot_factors[slot] * pair_rate(products, item, slot)
    total = passing_rate(attention) + attention.rivalry[0] * rate
    weight, pages = win_weight(attention, rate / total), more_pages / total
    weight *= effects.leave_to_product(belief.effects, lesson.candidates, item, weight * more_wins)
    drift.observe(belief.drift, item, weight * more_wins, weight * factor * pages, True)
    exposure = products.exposure[item, slot] + weight * factor * pages
    products.exposure[item, slot] = max(exposure, 0.0)
    products.wins[item, slot] = max(products.wins[item, slot] + weight * more_wins, 0.0)
    attention.exposure[0] = max(attention.exposure[0] + pages / attention.level[0], 0.0)
    passes = attention.passes[0] + more_pages - attention.rivalry[0] * more_wins
    attention.passes[0], belief.fitted_at[item] = max(passes, 0.0), 0
    surprise = weight * (more_wins - rate * pages)
    showing = Showing(at, item, slot, more_wins, 0.0, weight, 0.0, surprise)
    effects.observe(belief.effects, lesson.candidates, showing)


@inlined_kernel
def discount(belief: Belief, item: int, more: float, set_aside: float) -> float:
    """Take out `more` wins that came anyway, which makes `set_aside`. Returns the share kept."""
    wins = max(counts(belief.products, item)[0] + effects.withheld(belief.effects, item), 1e-9)
    kept = max(1.0 - more / wins, 0.1)
    effects.discount(belief.effects, item, kept, set_aside / (set_aside + kept * wins))
    for slot in range(len(belief.slot_factors)):
        belief.products.wins[item, slot] *= kept
    belief.attention.passes[0] += belief.attention.rivalry[0] * more
    belief.fitted_at[item] = 0
    return float(kept)


@kernel
def refit(belief: Belief, known: Ints, visitors: float, price_response: float) -> None:
    """One step for all that the products share, but for their spreads."""
    for item in known:
        look_up(belief, item)
    trust.review(belief.log, belief.products, belief.attention, known, visitors)
    effects.refit(belief.effects, known, price_response)
    features = belief.effects.features
    newton_step(belief.regression, features, belief.products, belief.attention, known)
    derive(belief)
    for item in known:
        look_up(belief, item)


@kernel
def age(belief: Belief, known: Ints, fading: Fading, shares: Floats) -> None:
    """Fade what drift is owed. `shares` gets each known product's factor on top of the rest's."""
    products, log, centres = belief.products, belief.log, belief.effects.features.centre
    kept, shape, belief.drift.owed[0] = 0.5 ** belief.drift.owed[0], products.appeal_shape[0], 0.0
    remember(belief.regression, products, known, centres, 1.0, 1.0)
    for item in known:
        wins, exposure = counts(products, item)
        shares[item] = saturation(shape, kept, wins, exposure * products.expected[item])
        for sums in (products.wins, products.exposure, log.wins, log.exposure):
            for slot in range(sums.shape[1]):
                sums[item, slot] *= shares[item]
    effects.age(belief.effects, known, kept, shares)
    fade(fading, known, kept)
    derive(belief)
    for item in known:
        look_up(belief, item)
    remember(belief.regression, products, known, centres, -1.0, kept**tuning.SHARED_DRIFT)


@inlined_kernel
def derive(belief: Belief) -> None:
    """After anything that the products share has changed."""
    for slot, log_effect in enumerate(belief.regression.log_effects):
        belief.products.slot_effects[slot] = math.exp(log_effect)
    belief.last_refit[0] = belief.fits[0]
