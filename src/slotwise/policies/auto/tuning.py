"""The main numbers in `auto` that were chosen and not derived, with their reasons.

They were set on development seeds of the simulated shops, the markets and the click benchmarks.
Variances are of logs. A prior's weight is in imagined products.
"""

# How products differ beyond what their features say.
APPEAL_VARIANCE = 0.75
APPEAL_WEIGHT = 15.0  # too small a variance would end the search, so it holds until most are known
INFORMED_VARIANCE = 0.2  # an order or a score may say nearly all, as a bestseller list does
CONVERSION_VARIANCE = 0.12
# A market has no synergy, or enough to matter. In a shop, allowing for it mostly slows learning.
SYNERGY_VARIANCE = 0.15
NO_SYNERGY_ODDS, SHOP_NO_SYNERGY_ODDS = 0.7, 15.0

# The position curve, before any visitor.
BUYING_ODDS, LEVEL_VARIANCE = 0.5, 4.0  # anything from one buyer in a hundred to nearly all
CURVE_SLOPE, SLOPE_VARIANCE = -0.3, 0.12  # on log position: it probably falls, but may rise
BEND_VARIANCE, SLOT_VARIANCE = 0.04, 0.01  # neighbouring slots are alike, but not the same
LATER_PAGE_WINS = 500.0  # after which a later page teaches half as much about its products

# Coefficients on log appeal.
FEATURE_VARIANCE = 0.1  # of one standard deviation or category
PRICE_EFFECT = -0.25  # dear products sell a little less
RANK_EFFECT = -0.5  # between a bestseller list's −0.3 and a search engine's −1
ORDER_VARIANCE = 0.05  # of price and rank: wider, and a few lucky sales turn a good order over
# An order by sales has already counted clicks, so a product with more of them than its rank
# suggests must convert less: the coefficient is then −1. For any other order it is near 0.
CLICKS_ON_CONVERSION = -0.5
LARGEST_DEVIATION = 4.0  # a number further from its mean than this many is held in

# A product's response to its own price, around −1, at which its revenue stays as it was.
RESPONSE_VARIANCE = 0.5
MOST_RESPONSE_INFORMATION = 30.0  # however much is known, a new price reopens the question a little
SUSPECT_RESPONSE = -3.0  # beyond a suspect jump, so that a typo earns no place on trust

# Context. Most features of a visitor change nothing, so both priors favour zero.
NO_CONTEXT_ODDS = 6.0
NO_TASTE_ODDS, TASTE_VARIANCE = 20.0, 0.3

# The whole shop's sales, as a coefficient on log appeal: at 1 they say all, and at 0 nothing.
DEMAND_EFFECT, DEMAND_VARIANCE = 0.8, 0.1
UNSOLD_EFFECT = -1.0  # a product that never sold starts below a typical one that did
SALES_DOUBT = 0.3  # with none, sales that mislead can hold a fifth of the revenue for weeks

QUERY_VARIANCE = 0.3  # of a product's factor for one query; a prior, since it is learned

# Drift.
DRIFT_MEMORY = 60.0  # the half-life, in days, of the evidence about its speed
DRIFT_DOUBT = 0.5  # log odds against each faster speed, so that a steady shop forgets little
DRIFT_STEP = 0.2  # halvings that the busiest product may be owed, since ageing needs a refit
SHARED_DRIFT = 0.2  # how fast position effects and coefficients change, against the products
STEADY_DAYS = 600.0  # the half-life below which more clicks mean the season, and no bait

# Exploring.
BOLDNESS, PATIENCE = 0.28, 3.0
BOLDNESS_GROWTH = 0.02  # faster than the log, so that an unlucky product is tried again
RISERS_EFFECT = -1.0  # of rank; with none, a new best seller could go untried for weeks
NOISE = 0.06  # in deviations: it breaks ties fairly, and more would shuffle a long page

RISK_SPENT = 0.5  # of the allowance; the rest covers what the model gets wrong
CHANCE_SCATTER = 3.0  # standard errors that chance may explain, in a gain, a jump or a log's error

# A refit visits every known product.
REFIT_GROWTH = 0.025  # whenever the evidence has grown, or faded, by this share
REFIT_VISITS = 40.0  # at most so many products for each lesson

# A warm start.
LOG_LIFETIME = 4.0  # its weight halves once live visitors are this many times the log's

# Clicks.
LEAST_RIVALRY = 0.01  # the optimiser needs some, and this much changes no layout that matters
RIVALRY_MARGIN = 2.0  # standard errors in favour of independence, where noise would cost most
SUREST_WIN = 0.6  # a win weighs 1 / (1 − its chance), and an early guess at that is often too high
TYPICAL_CONVERSION = 0.15
TRACKING_WINDOW = 100.0  # clicks, which measure their level within a tenth
LEVEL_JUMP = 1.5  # fewer clicks for each sale are strays, and a smaller change of level is demand

# The checkout.
LARGEST_SIZE = 3.0  # times the product's usual: one wholesale order says little, and several add up
CHECKOUT_VARIANCE = 0.1  # between products, of their orders' sizes and of their carts' fate

# Sales that come anyway.
ANYWAY_SHAPE = 0.3  # of their Gamma prior: a few staples may have nearly all of them
LEFT_OUT = 1.3  # in deviations, so one time in ten: how often an untested product is held back
TEST_SALES = 2.0  # scales the sales that its absences must have had room for
