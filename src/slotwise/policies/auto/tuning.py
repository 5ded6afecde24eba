"""The main numbers in `auto` that were chosen and not derived, with their reasons.

They were set on generated markets and shops, the named markets and the public click benchmarks,
with other seeds than the benchmarks report.
Variances are of logs. A prior's weight is in imagined products or pairs.
"""

# How products differ beyond what their features say.
APPEAL_VARIANCE = 0.75
# Too small a variance would end the search for better products, so it is held until most are known.
APPEAL_WEIGHT = 15.0
# An order or a score may already say nearly all, as a bestseller list does, or nothing.
INFORMED_VARIANCE, INFORMED_WEIGHT = 0.2, 1.0
# A market has no synergy, or enough to matter: then its variance is log-normal, around this.
SYNERGY_VARIANCE, SYNERGY_SCATTER = 0.15, 0.75
# The odds against it. Where sales are too few to show it, allowing for it only slows learning.
NO_SYNERGY_ODDS, SHOP_NO_SYNERGY_ODDS = 0.7, 15.0
LEAST_SYNERGY = 1e-4
LEAST_SHAPE = 0.3  # 1 / the largest variance: beyond it the Gamma prior is nearly all at zero

# Coefficients on log appeal.
FEATURE_VARIANCE = 0.1  # of one standard deviation or category, if the feature matters at all
SCEPTICISM = 2.0  # on the odds against a feature: exploring by a useless one is wasted
CANDIDATE_SCEPTICISM = 0.5  # what is sent with each request was picked to matter, if only a little
LONGEST_ODDS = 2_000.0  # so that a feature that was switched off can come back
PRICE_EFFECT, PRICE_VARIANCE = -0.25, 0.15  # on log price: dear products sell a little less
# With an order, −1 makes revenue follow the rank alone, so the best first guess is that order.
ORDERED_PRICE_EFFECT, ORDERED_PRICE_VARIANCE = -1.0, 0.06
# On log rank: between a bestseller list's −0.3 and a search engine's −1. A wider prior here or on
# price lets a few lucky sales turn a good order over.
RANK_EFFECT, RANK_VARIANCE = -0.5, 0.05
# From the top of a list to its end. A whole category ends with its worst, and falls by about 1.5
# more than its log rank says. The top of a longer list does not.
DEPTH_EFFECT, DEPTH_VARIANCE = -0.5, 0.3
WORTHLESS_ORDER_ODDS = 1.0  # that the order says nothing, which only showing its tail can tell
LARGEST_DEVIATION = 4.0  # a number further from its mean than this many is held in
SCALE_TOLERANCE = 0.2  # a scale only sets a prior, so it need not follow every small change

# A product's response to a change in its own price. At −1 its revenue stays as it was.
PRICE_RESPONSE, SHARED_RESPONSE_VARIANCE, OWN_RESPONSE_VARIANCE = -1.0, 0.5, 0.5
MOST_RESPONSE_INFORMATION = 30.0  # however much is known, a new price reopens the question a little
WINS_SHARE = 0.75  # of the information about it; the rest, from expected wins, keeps it steady

# Optimism, z² = log·(BOLDNESS + BOLDNESS_GROWTH·log), where log is that of 1 + neglect.
BOLDNESS, BOLDNESS_GROWTH = 0.28, 0.013  # faster than the log, so an unlucky pair is tried again
PATIENCE, PATIENCE_POWER = 1.5, 0.4  # on candidates per slot: the best of many is far above most
PAIR_PATIENCE = 3.0  # times an equal share of its product's turns
PRODUCT_NOISE, PAIR_NOISE = 0.2, 0.1  # in deviations: it spreads a batch, and breaks ties fairly
INFORMED_NOISE = 0.1  # times that: in a shop few buy, so even a long batch teaches little
HUNCH = 0.4  # in deviations of a candidate feature's effect; the full draw explores too much

# Risk.
RISK_SPENT = 0.7  # of the allowance; the rest covers what the model gets wrong
FIRST_RISK_SPENT, RISK_WINS = 0.3, 60.0  # before any win; after so many, it has grown halfway
CAUTION = 1.0  # a gain counts only as far as it stands after taking off so many standard deviations

# Refits of the shared parameters visit every known product.
REFIT_GROWTH = 0.025  # whenever the evidence has grown, or faded, by this share
CHEAP_PRODUCTS, VISITS_WHILE_CHEAP, VISITS = 2_000, 200.0, 20.0  # at most so many for each lesson
STRANGER_VISITS = 2_000.0  # likewise, as the next request must work out its unseen products anew

# The position curve, before any visitor.
BUYING_ODDS, LEVEL_VARIANCE = 0.5, 4.0  # anything from one buyer in a hundred to nearly all
CURVE_SLOPE, SLOPE_VARIANCE = -0.3, 0.12  # on log position: it probably falls, but may rise
BEND_VARIANCE, SLOT_VARIANCE = 0.04, 0.005  # neighbouring slots are alike, but not the same
SLOT_WEIGHT = 0.5  # light, since in a grid the first of each row stands far out

# A warm start.
LOG_LIFETIME = 4.0  # its weight halves once live visitors are this many times the log's
CHANCE_SCATTER = 3.0  # standard errors by which live sales may differ from it and cost no trust

# Context. Most features of a visitor change nothing, so every prior favours zero.
TASTE_LOG_ODDS, TASTE_VARIANCE = -3.0, 0.3  # one taste for a product feature in twenty is real
CONTEXT_LOG_ODDS = -2.0  # for each variance of a feature's effects, against its having none
LEAST_CONTEXT_VARIANCE, CONTEXT_VARIANCES = 0.003, 7  # each is three times the last

# Clicks.
LEAST_RIVALRY = 0.01  # the optimiser needs some, and this much changes no layout that matters
RIVALRY_DOUBT = 2.0  # standard errors in favour of independence, where noise in it would cost most
SUREST_WIN = 0.6  # a win weighs 1 / (1 − its chance), and an early guess at that is often too high
TRACKING_WINDOW = 100.0  # clicks, which measure their level within a tenth
LEAST_CLICKS_PER_SALE = 1.5  # fewer are strays, and say little that the sales do not
LEVEL_JUMP, JUMP_EVIDENCE = 2.0, 3.0  # a factor on clicks, and log odds that sales did not follow
SETTLED_SALES = 50.0  # after so many without clicks, the first stage has half outgrown its priors

# Purchases after a click.
TYPICAL_CONVERSION, CONVERSION_LEVEL_VARIANCE = 0.15, 1.0
CONVERSION_VARIANCE, CONVERSION_WEIGHT = 0.12, 2.0
CONVERSION_PRICE_EFFECT, CONVERSION_RANK_VARIANCE = -0.15, 0.02
PRICE_SHARE = 0.5  # of what is expected of a price, in each of two stages
# An order by sales has already counted clicks, so one with more than its rank suggests must convert
# less: the coefficient is then −1. For any other order it is near 0.
OFFSETTING, OFFSETTING_VARIANCE = -0.5, 0.1

# The size of an order: what it brought ÷ its product's value.
LARGEST_SIZE = 50.0  # one wholesale order must not put its product first for good
SIZE_VARIANCE, SIZE_WEIGHT = 0.05, 3.0  # between products, as a share of the usual size
