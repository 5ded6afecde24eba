"""What a learner is asked, and what it is taught. Both compiled code and Python pass these."""

from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.optimizer.rules import Rules


class Request(NamedTuple):
    rules: Rules
    context: Floats  # the visitor's, encoded


class Lesson(NamedTuple):
    context: Floats
    items: Ints  # K: the layout that was shown
    chosen_slot: int  # or NO_PURCHASE
