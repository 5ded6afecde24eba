"""How well a product suits the query that it is shown for.

    factor = (κ + the pair's wins) / (κ + the wins that the product alone predicted of it)

That is the posterior mean of a Gamma factor, whose variance 1/κ is learned. A pair that is well
known says little more about its product, so a showing counts for the product only by the share of
the factor that is still the prior's.

Pairs are kept in a table of fixed size, by a hash. A new one takes the place of the least known of
a few, and ages the rest of those, so the busy ones stay.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.effects.showing import Showing
from slotwise.policies.auto.fields import drifting, evidence, learned
from slotwise.policies.auto.numerics import GRID, grid_variance, posterior_variance, saturation
from slotwise.policies.requests import NO_QUERY

KEPT_PAIRS = 2**18  # the axis Q, which is 0 until a query comes
_WAYS = 8  # the places that one pair may have
_AGEING = 0.99
_PRIME = 2**31 - 1


class Queries(NamedTuple):
    keys: Ints = learned("Q", 0)
    counts: Floats = drifting("Q2")  # wins, and expected wins
    withheld: Floats = drifting("N")  # the wins that did not count for the product
    anyway: Floats = learned("N")  # the share of its wins that the page did not cause
    salts: Ints = learned("N", 0)  # so that no product inherits the pairs of one that was erased
    last_salt: Ints = learned(start=0)
    likelihoods: Floats = evidence(str(GRID))  # of each win, as each variance had predicted it
    variance: Floats = learned(start=tuning.QUERY_VARIANCE)


@inlined_kernel
def predict(queries: Queries, query: int, item: int) -> tuple[float, float]:
    """The log factor, and its variance."""
    if query == NO_QUERY:
        return 0.0, 0.0
    shape, (wins, expected) = 1.0 / queries.variance[0], _counts(queries, query, item)
    factor = math.log((shape + wins) / (shape + expected)) if wins != expected else 0.0
    return factor, 1.0 / (shape + wins)


@inlined_kernel
def leave_to_product(queries: Queries, query: int, item: int, wins: float) -> float:
    if query == NO_QUERY:
        return 1.0
    share = float(1.0 / (1.0 + queries.variance[0] * _counts(queries, query, item)[1]))
    queries.withheld[item] = max(queries.withheld[item] + (1.0 - share) * wins, 0.0)
    return share


@kernel
def observe(queries: Queries, query: int, showing: Showing) -> None:
    if query == NO_QUERY or len(queries.keys) == 0:
        return
    if queries.salts[showing.item] == 0:
        queries.last_salt[0] += 1
        queries.salts[showing.item] = queries.last_salt[0]
    counts = queries.counts[_claim(queries, _key(queries, query, showing.item))]
    wins, expected, variance = counts[0], counts[1], queries.variance[0]
    alone = showing.chance * (1.0 + variance * expected) / (1.0 + variance * wins)
    for step in range(GRID if showing.chance > 0.0 else 0):
        variance = grid_variance(step, tuning.QUERY_VARIANCE)
        factor = (1.0 + variance * wins) / (1.0 + variance * expected)
        queries.likelihoods[step] += (math.log(factor) if showing.won else 0.0) - alone * factor
    won = showing.won * (1.0 - queries.anyway[showing.item])
    counts[0], counts[1] = max(wins + won, 0.0), expected + alone


@kernel
def refit(queries: Queries) -> None:
    if len(queries.keys) > 0:
        variance = posterior_variance(queries.likelihoods, tuning.QUERY_VARIANCE, 0.0)
        queries.variance[0] = variance


@kernel
def age(queries: Queries, known: Ints, kept: float, shares: Floats) -> None:
    """Like a busy product, a busy pair is judged on its last few days."""
    for item in known:
        queries.withheld[item] *= shares[item]
    for pair in queries.counts:
        if pair[1] > 0.0:
            share = saturation(1.0 / queries.variance[0], kept, pair[0], pair[1])
            pair[0], pair[1] = share * pair[0], share * pair[1]


@inlined_kernel
def discount(queries: Queries, item: int, kept: float, anyway: float) -> None:
    """A product's pairs cannot be listed, so it is their later wins that count for less."""
    queries.withheld[item] *= kept
    queries.anyway[item] = anyway


@inlined_kernel
def _key(queries: Queries, query: int, item: int) -> int:
    """Its low bits choose its places. No step overflows 64 bits, so plain Python agrees."""
    salt = queries.salts[item] % _PRIME
    return int(query ^ ((query % _PRIME + salt) % _PRIME * (salt * 48_271 % _PRIME) % _PRIME))


@inlined_kernel
def _counts(queries: Queries, query: int, item: int) -> tuple[float, float]:
    if queries.salts[item] != 0:
        key = _key(queries, query, item)
        first = key % KEPT_PAIRS // _WAYS * _WAYS
        for at in range(first, first + _WAYS):
            if queries.keys[at] == key:
                return queries.counts[at, 0], queries.counts[at, 1]
    return 0.0, 0.0


@inlined_kernel
def _claim(queries: Queries, key: int) -> int:
    first = least = key % KEPT_PAIRS // _WAYS * _WAYS
    for at in range(first, first + _WAYS):
        if queries.keys[at] in (key, 0):  # places fill in order
            queries.keys[at] = key
            return at
        if _evidence(queries, at) < _evidence(queries, least):
            least = at
    for at in range(first, first + _WAYS):
        for count in range(2):
            queries.counts[at, count] *= 0.0 if at == least else _AGEING
    queries.keys[least] = key
    return least


@inlined_kernel
def _evidence(queries: Queries, at: int) -> float:
    return float(queries.counts[at, 0] + queries.counts[at, 1])
