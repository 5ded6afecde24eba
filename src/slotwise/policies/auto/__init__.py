"""`auto`, the default learner. docs/auto.md gives its method."""

from slotwise.policies.auto.estimates import Estimates
from slotwise.policies.auto.policy import Auto

__all__ = ["Auto", "Estimates"]
