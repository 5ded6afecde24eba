"""What `auto` keeps: its evidence, its fit to that, what follows from both, and room to work.

    wins[i, k] ~ Poisson(exposure[i, k] · appeal[i] · effect[k] · synergy[i, k])

That is one *stage*, and a `Funnel` has two. In the first, a win is a click. In the second, which
has one slot, it is a purchase after a click. Until a shop sends clicks there is only the first, and
its wins are purchases.

There are N products and K slots. The `shared` parameters are the K log position effects, which
carry the overall level, and then the coefficients of F features. The first R features move from
one request to the next: the price against the other candidates', the log rank, the depth in the
list, and the candidate columns. The catalog's features follow. A product's appeal is its rate at
its *centre*, the mean of the features with which it was shown. Rates are relative to the rate of
buying nothing.

Every table of products has one more row at its end, for the stranger: a product with no features
that was never seen.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats, Ints
from slotwise.features import Columns
from slotwise.optimizer.dinkelbach import Workspace

PRICE, RANK, DEPTH, FIRST_COLUMN = range(4)  # among the features
SALES, CLICKS, CONVERSION = range(3)  # what a stage models: the whole way to a sale, or one step

TOTALS = np.dtype(
    [
        (name, np.float64)
        for name in (
            "visitors",
            "no_purchases",
            "exposure",  # of buying nothing, which is on every page
            "offered",  # the mean number of candidates
            "logged_no_purchases",
            "logged_visitors",
            "trust",  # the weight that a warm start's counts still have
            "goal",  # its place in GOALS
            "ordered_visitors",  # those who came with the shop's own layout
            "usual_earnings",  # what that layout was expected to earn from them
            "settled_gain",  # the part of the gain over it that no product's lead holds
            "stage",  # SALES, CLICKS or CONVERSION
            "knows_curve",  # 1 if the prior of the position effects came from outside
            "pairs",  # of wins on one page
            "independent_pairs",  # how many there would have been without rivalry
            "size_squares",  # over all orders
            "has_sizes",  # 1 once an order has brought more or less than its product's value
            # From here on, all but the last are set by a refit.
            "refits",
            "last_refit",
            "next_refit",
            "appeal_shape",  # 1 / the variance of appeal around what the features predict
            "synergy_shape",  # κ: large for a multiplicative market
            "rivalry",  # 1 if products compete for one choice, and near 0 if they do not
            "roughness",  # the prior variance of one slot's effect around the smooth curve
            "price_response",  # of a typical product, to its own log price
            "price_response_variance",
            "chances",  # about how many more visitors may profit from looking at a product
            "order_doubt",  # the chance that the order says nothing
            "noise",  # a factor on the noise in decisions
            "usual_size",  # of an order
            "size_weight",  # in orders: how far a product's own sizes are pulled toward that
            "wins",  # in the evidence of all known products
            "gain",  # over the shop's layouts so far
            "gain_variance",
            "standing",  # a cautious estimate of the gain so far, as a share of usual_earnings
            "level",  # the last layout's value, a guess at the next
        )
    ]
)


# Is the shop sending clicks, and as many as before? Judged over a window of the latest pages.
TRACKING = np.dtype(
    [
        (name, np.float64)
        for name in (
            "views",
            "clicks",
            "purchases",
            "expected_wins",  # in the first stage
            "expected_purchases",  # from the clicks that came
            "freshness",  # 1 if clicks came from the start, and near 0 after many sales without
        )
    ]
)


class Kinds(NamedTuple):
    """The columns of the three kinds of feature. They give a state its shape."""

    item: Columns
    candidate: Columns
    context: Columns


class Evidence(NamedTuple):
    """What the lessons said about each product."""

    seen: Bools  # N: has it been in any lesson or log? If not, only its features count.
    wins: Floats  # N×K, with the trusted part of the logged ones
    exposure: Floats  # N×K: Σ (its rate's factor in that request) / (the page's total rate)
    logged_wins: Floats  # N×K
    logged_exposure: Floats  # N×K
    lead: Floats  # N×K: like exposure × margin, less the same for the shop's layouts
    features: Floats  # N×F: its centre, and then the catalog's
    ranked: Bools  # N: is the rank of its centre known?
    usual_price: Floats  # N: its mean log price, or NaN
    response_score: Floats  # N: the evidence for its response to price is score / information
    response_information: Floats  # N
    orders: Floats  # N
    order_sizes: Floats  # N: their sum


class Pooled(NamedTuple):
    """What the lessons said about the shared parameters, beyond the products' counts.

    It comes from how one product sold as its features moved, and from products since forgotten.
    """

    score: Floats  # K+F: the log-likelihood's gradient is score − information · shared
    information: Floats  # (K+F)², the lower triangle
    gain_slopes: Floats  # R: how the gain over the shop's layouts changes with each coefficient
    log_sizes: Floats  # D: the sum, over lessons, of the log of a candidate column's usual size
    size_counts: Floats  # D
    arrivals: Floats  # K: visitors who said what they saw, and made no choice above the slot
    sightings: Floats  # K: those of them who saw it


class Fit(NamedTuple):
    """The shared parameters as of the last refit, and their prior."""

    shared: Floats  # K+F
    covariance: Floats  # (K+F)²
    prior_mean: Floats  # K+F
    prior_precision: Floats  # (K+F)²
    scales: Floats  # D: candidate columns are divided by these
    numeric: Bools  # D
    groups: Ints  # F: columns of one feature share a prior variance; −1 for one that is fixed
    log_reach: Floats  # K: the part of the effects' prior that comes from how far visitors scroll


class Outlook(NamedTuple):
    """What follows for each product from the evidence and the fit. It is never saved."""

    effects: Floats  # K: exp(shared[:K])
    as_of: Ints  # N: the refit that its entries belong to
    appeal: Floats  # N
    doubt: Floats  # N: the standard deviation of log appeal
    indices: Floats  # N×K: optimistic rates
    source: Ints  # N: whose indices it has: its own, or if it is unseen the stranger's
    factor: Floats  # N: on those indices
    reach: Floats  # N: the largest index · factor / effect
    boldness: Floats  # N: how many deviations to hope for from the visitor's context


class Context(NamedTuple):
    """Effects of the C context columns on 1 + K + N rows: the page, each slot, each product."""

    numeric: Bools  # C
    groups: Ints  # C
    moments: Floats  # 3×C: the count, mean and variance of the values
    first_values: Floats  # C × a few, sorted: a number's scale starts from these
    typical: Floats  # C: the mean scaled value, as of the last refit
    score: Floats  # rows×C: the evidence for an effect is score / information
    information: Floats  # rows×C
    centre: Floats  # rows×C: the mean context in which the row was shown
    effect: Floats  # rows×C
    variance: Floats  # rows×C
    weight: Floats  # rows: expected purchases so far
    offset: Floats  # rows: the log multiplier when all columns are zero
    resting_variance: Floats  # rows: its variance
    prior_variance: Floats  # 3×C: for the page, slots and products
    taste: Floats  # C×F: how each column changes the liking for each product feature


class Scratch(NamedTuple):
    """Working space, never saved. `slots` is constant, and `slot_lift` is 1 without context."""

    link: Floats  # K+F: one product's cross-curvature with each shared parameter
    score: Floats  # K+F: its part of their gradient
    pull: Floats  # K+F: covariance · link / curvature
    slot_variance: Floats  # K: of its log rate in each slot
    gradient: Floats  # K+F
    step: Floats  # K+F
    precision: Floats  # (K+F)²
    feature_information: Floats  # F
    feature_evidence: Floats  # F: log Bayes factors
    away: Floats  # R: one candidate's features, less its product's centre
    hunch: Floats  # R: one decision's departure from the coefficients
    page_pull: Floats  # R: the shown features, weighed by their chances
    visitor: Floats  # C: the context, scaled
    slot_lift: Floats  # K: the context's factor on each slot
    rates: Floats  # K: of the products on one page
    exposures: Floats  # K: the factors in those rates that belong to the request
    weights: Floats  # K: of what happened in each slot
    wins: Floats  # K: 1 or 0
    chances: Floats  # 2×K: of a win in each slot of the layout shown, and of the shop's
    known: Ints  # N: the products that were seen
    slots: Ints  # 0 … K−1
    residual: Floats  # N: in the regression of context effects on features
    residual_weight: Floats  # N


class Bench(NamedTuple):
    """For deciding among up to M candidates."""

    log_lift: Floats  # M: the log of the request's factor on a product's rates
    lift_variance: Floats  # M: its variance
    hopeful_lift: Floats  # M: on its indices, with optimism and noise
    bound: Floats  # M: on its attraction / (effect · slot lift); NaN if it is not free
    stake: Floats  # M: how a layout's gain over the shop's changes with its log rate
    worth: Floats  # M: of a win
    hopeful_worth: Floats  # M
    worth_variance: Floats  # M: what it adds to that of the log rate
    drawn: Floats  # M×K: attractions, written only for those that might reach the page
    last_layout: Ints  # K
    work: Workspace


class Stage(NamedTuple):
    totals: NDArray[Any]  # one record of TOTALS
    evidence: Evidence
    pooled: Pooled
    fit: Fit
    outlook: Outlook
    context: Context
    scratch: Scratch
    bench: Bench
    half_life: float
    synergy_prior: float


class Funnel(NamedTuple):
    first: Stage
    conversion: Stage  # its first item feature is the product's own factor in the first stage
    tracking: NDArray[Any]  # one record of TRACKING
