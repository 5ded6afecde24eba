"""Counts from a log, which lose weight as live visitors outnumber them or refute them."""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief.attention import Attention
from slotwise.policies.auto.belief.products import Products, pair_rate
from slotwise.policies.auto.fields import drifting, learned


class Log(NamedTuple):
    """The model's own counts hold `trust` times these."""

    trust: Floats = drifting()
    visitors: Floats = learned()
    wins: Floats = learned("NK")
    exposure: Floats = learned("NK")
    passes: Floats = learned()
    passing_exposure: Floats = learned()


@kernel
def review(log: Log, products: Products, attention: Attention, known: Ints, live: float) -> None:
    """If the log agrees with the `live` visitors, a product's wins divide as its expected wins do.

    Scatter beyond chance measures how far the log is off, and one that is off by a variance τ² is
    worth at most 1/τ² wins to a product.
    """
    trust = log.trust[0]
    if trust == 0.0:
        return
    excess, noise, information, logged_wins, compared = 0.0, 0.0, 0.0, 0.0, 0.0
    for at in range(len(known) + 1):  # choosing nothing is compared as one more product
        old_wins, old_expected = log.passes[0], log.passing_exposure[0]
        wins, expected = attention.passes[0], attention.exposure[0]
        if at < len(known):
            old_wins, old_expected = _counts(products, known[at], log.wins, log.exposure)
            wins, expected = _counts(products, known[at], products.wins, products.exposure)
        wins, expected = wins - trust * old_wins, expected - trust * old_expected
        share = expected / (old_expected + expected) if min(old_expected, expected) > 0.0 else 0.0
        variance = (old_wins + wins) * share * (1.0 - share)
        if variance > 1.0:
            excess += (wins - share * (old_wins + wins)) ** 2 / variance - 1.0
            noise, information = noise + 2.0 + 1.0 / variance, information + variance
            logged_wins, compared = logged_wins + old_wins, compared + 1.0
    deserved = 1.0 / (1.0 + live / (tuning.LOG_LIFETIME * log.visitors[0] + 1.0))
    excess -= tuning.CHANCE_SCATTER * math.sqrt(noise)
    if excess > 0.0:
        deserved /= 1.0 + excess / information * logged_wins / compared
    if deserved < trust:
        _withdraw(log, products, attention, known, trust - deserved)


@kernel
def put_on_trust(log: Log, products: Products, attention: Attention, visitors: float) -> None:
    """Treat all the counts so far as a log's, to be set aside if what follows contradicts them."""
    log.trust[0], log.visitors[0] = 1.0, log.visitors[0] + visitors
    log.passes[0], log.passing_exposure[0] = attention.passes[0], attention.exposure[0]
    for item, seen in enumerate(products.seen):
        for slot in range(len(products.slot_effects) if seen else 0):
            log.wins[item, slot] = products.wins[item, slot]
            log.exposure[item, slot] = products.exposure[item, slot]


@inlined_kernel
def _counts(products: Products, item: int, wins: Floats, exposure: Floats) -> tuple[float, float]:
    won, expected = 0.0, 0.0
    for slot in range(len(products.slot_effects)):
        won += wins[item, slot]
        expected += pair_rate(products, item, slot) * exposure[item, slot]
    return won, expected


@kernel
def _withdraw(
    log: Log, products: Products, attention: Attention, known: Ints, share: float
) -> None:
    log.trust[0] -= share
    attention.passes[0] = max(attention.passes[0] - share * log.passes[0], 0.0)
    attention.exposure[0] = max(attention.exposure[0] - share * log.passing_exposure[0], 0.0)
    for own, logged in ((products.wins, log.wins), (products.exposure, log.exposure)):
        for item in known:
            for slot in range(own.shape[1]):
                own[item, slot] = max(own[item, slot] - share * logged[item, slot], 0.0)
