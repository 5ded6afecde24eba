"""What a ledger keeps of each decision, and of each event that had an id."""

from dataclasses import dataclass, field
from typing import NamedTuple

from slotwise.features import Value
from slotwise.live.feedback.reactions import Reactions
from slotwise.live.state.updates import Page

UNMATCHED = -1  # in place of a receipt's fingerprint


@dataclass(slots=True)
class Entry:
    """A decision, and what has become of it."""

    id: str
    at: float
    page: Page
    context: dict[str, Value]
    held_out: bool
    share: float  # the holdout's, at the time
    notes: list[str]
    since: float  # when this visit first had the page
    digest: int | None  # of the request
    visitor: str | None  # as a key
    follows: str | None  # the decision that this one reloads
    due: float | None  # in window time; None if it has none, or it has closed
    answered: bool = False  # by `record`
    slot: int | None = None  # of the purchase that `record` gave
    learned: bool = False  # or closed with nothing to learn
    reactions: Reactions = field(default_factory=Reactions)
    inherited: Reactions | None = None  # from the decision that it reloads, once that has closed
    handed_on: bool = False  # to its own reload
    is_withdrawn: bool = False  # the shop showed another layout
    revision: int = 0  # how often its row had been rewritten when it was read

    @property
    def is_repeat(self) -> bool:
        """Does an earlier load of the page stand for its view?"""
        return self.follows is not None and self.inherited is None

    def whole_view(self) -> Reactions:
        return self.reactions.with_earlier(self.inherited) if self.inherited else self.reactions

    def hand_to(self, reload: "Entry") -> None:
        """As its window closes, leave the view to be learned with a reload that is still open."""
        if reload.due is not None and (self.lesson() or not self.is_repeat):
            reload.inherited, self.handed_on = self.whole_view(), True

    def lesson(self) -> Reactions | None:
        """None for a page that was never displayed, or that another of its loads stands for."""
        if self.handed_on:
            return None
        reactions = self.whole_view()
        if reactions.clicks or reactions.purchases:
            return reactions
        return None if self.is_repeat or reactions.seen == 0 else reactions


class Receipt(NamedTuple):
    """An event_id that was counted, or that matched nothing."""

    event_id: str
    fingerprint: int
    until: float  # in window time: it is kept at least as long as its decision is open
