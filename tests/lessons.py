"""`auto` on one slot, taught with no chance in it."""

import numpy as np

import slotwise as sw
from slotwise.policies.requests import (
    BOUGHT,
    CLICKED,
    IGNORED,
    NO_LAYOUT,
    NO_SIZES,
    UNREPORTED,
    Description,
    Lesson,
    priced,
)

DAY = 86_400


class Taught:
    """Keywords that a method does not name are fields of the request's `Candidates`."""

    def __init__(self, products, **description):
        self.policy, self.now = sw.make_policy("auto", np.ones(products), 1), 0.0
        self.catalog = priced(np.ones(products))
        self.policy.describe(Description(self.catalog, np.zeros((products, 0)), **description))
        self.policy.pass_time(self.now)

    @property
    def state(self):
        return self.policy._state

    def lesson(self, item, reaction, usual=None, sizes=NO_SIZES, **request):
        usual = NO_LAYOUT if usual is None else np.array([usual])
        shown = np.array([item]), np.array([reaction])
        candidates = self.catalog._replace(**request)
        return Lesson(candidates, np.empty(0), usual, *shown, UNREPORTED, sizes)

    def show(self, views, rates, converting=1.0, **request):
        """Each product in turn. `rates` has the share of views in which it is chosen."""
        for view in range(views):
            for item, rate in rates.items():
                wins, reaction = int((view + 1) * rate), IGNORED
                if wins > int(view * rate):
                    is_sale = int(wins * converting) > int((wins - 1) * converting)
                    reaction = BOUGHT if is_sale else CLICKED
                self.policy.learn(self.lesson(item, reaction, **request))

    def wait(self, days):
        self.now += days * DAY
        self.policy.pass_time(self.now)

    def drift_a_little(self, belief="page"):
        """As if a seventh of what sets its products apart had been lost."""
        getattr(self.state.funnel, belief).drift.owed[0] = 0.21
        self.wait(0.05)

    def refit(self):
        self.policy._refresh(3)
        return self.state

    def attractions(self, **request):
        self.refit()
        estimates = self.policy.estimates_for(self.catalog._replace(**request), 0.9)
        return estimates.attraction.estimate[:, 0]

    def gain(self):
        """Over the shop's own layouts, as the limit on risk judges it."""
        account = self.refit().account
        return account.standing[0] * account.usual[0]
