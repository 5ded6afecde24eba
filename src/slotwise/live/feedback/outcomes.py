"""What outcomes, events and closing windows do to the decisions that were read."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from slotwise._arrays import EMPTY
from slotwise.errors import InputError
from slotwise.live.feedback.events import KINDS, Event
from slotwise.live.feedback.reactions import Purchase
from slotwise.live.state.entries import UNMATCHED, Entry, Receipt
from slotwise.live.state.learner import Learner
from slotwise.live.state.updates import Page, View
from slotwise.live.store.ledger import Found, Wanted, Writes

_COUNTER_OF = {"duplicate": "duplicates", "conflict": "conflicts"}
_NO_WINDOW = (
    "Events need a window, and this placement has wait=0. Set wait to the seconds that a visitor "
    "may take to buy, or use record."
)


def wanted_for(events: Sequence[Event]) -> Wanted:
    return Wanted(
        list({event.id for event in events if event.id}),
        [event.event_id for event in events if event.event_id],
        open_pages=list({event.visitor for event in events if event.visitor and not event.id}),
    )


class Outcomes:
    def __init__(self, found: Found, learner: Learner) -> None:
        self._found, self._learner = found, learner
        self._entries, self._now = found.entries, found.window_time
        self.counts: Counter[str] = Counter()
        self._views: list[View] = []
        self._changed: dict[str, Entry] = {}
        self._blanks: list[Entry] = []
        self._receipts: dict[str, Receipt] = {}
        self._closed = 0

    def writes(self) -> Writes:
        return Writes(
            self._blanks,
            list(self._changed.values()),
            receipts=list(self._receipts.values()),
            updates=self._views,
            counts=self.counts,
            pending=-self._closed,
        )

    def record(self, outcomes: Sequence[tuple[str, str | None]]) -> list[str]:
        return [self._counted(self._record(*outcome), "outcomes") for outcome in outcomes]

    def track(self, events: Sequence[Event]) -> list[str | InputError]:
        answers: list[str | InputError] = [""] * len(events)
        for at in sorted(range(len(events)), key=lambda at: KINDS.index(events[at].kind)):
            entry = self._entry_for(event := events[at])
            if event.kind == "withdrawn":
                answers[at] = self._counted(self._withdraw(event.id or "", entry), "withdrawn")
            elif self._learner.settings.wait or (entry and entry.due is not None):
                answers[at] = self._counted(self._track(event, entry), "events")
            else:
                answers[at] = InputError(_NO_WINDOW)
        return answers

    def close_windows(self) -> None:
        """A page that was reloaded is learned once: it hands what it has to its open reload."""
        reload_of = {entry.follows: entry for entry in self._entries.values() if entry.follows}
        for entry in sorted(self._found.due, key=lambda entry: entry.at):
            if reload := reload_of.get(entry.id):
                with self._changing(entry), self._changing(reload):
                    entry.hand_to(reload)
            self._close(entry)

    def _withdraw(self, key: str, entry: Entry | None) -> str:
        """Its request may still be on the way. Then a blank page takes the id first."""
        if entry is None:
            page, now = Page((), (), [EMPTY] * self._learner.settings.slots), self._found.now
            entry = Entry(key, now, page, {}, False, 0.0, [], now, None, None, None, None)
            self._entries[key], entry.learned, entry.is_withdrawn = entry, True, True
            entry.reactions.seen = 0
            self._blanks.append(entry)
            return "recorded"
        if entry.learned or entry.is_withdrawn:
            return "duplicate" if entry.is_withdrawn else "late"
        if entry.answered or entry.reactions.clicked or entry.reactions.seen:
            return "conflict"
        entry.is_withdrawn, entry.reactions.seen, self._changed[key] = True, 0, entry
        if entry.visitor is None or entry.due is None:  # otherwise a reload may inherit its view
            self._close(entry)
        return "recorded"

    def _record(self, key: str, chosen: str | None) -> str:
        if (entry := self._entries.get(key)) is None:
            return "unknown"
        slot = None if chosen is None else entry.page.slot_of(chosen)
        if chosen is not None and slot is None:
            return "not_shown"
        if entry.reactions.bought(slot) or (entry.answered and slot == entry.slot):
            return "duplicate"
        if entry.answered or (slot is None and entry.reactions.purchases):
            return "conflict"
        if self._is_closed(entry):
            return "late"
        entry.answered, entry.slot, self._changed[key] = True, slot, entry
        if slot is not None:
            with self._changing(entry):
                entry.reactions.buy(Purchase(slot, entry.page.prices[entry.page.shown[slot]]))
        if entry.due is None:
            self._close(entry)
        return "recorded"

    def _track(self, event: Event, entry: Entry | None) -> str:
        receipt = self._receipts.get(key := event.event_id or "")
        known = receipt.fingerprint if receipt else self._found.receipts.get(key)
        if known not in (None, UNMATCHED):
            return "duplicate" if known == event.fingerprint else "conflict"
        if known == UNMATCHED and event.id is None:  # a retry must not go to a later page
            self.counts.update(unmatched=-1, duplicates=1)
            return "unmatched"
        if entry is None:
            if event.id is not None:
                return "unknown"
            self._remember(event, UNMATCHED, self._now)
            return "unmatched"
        slot = 0 if event.item is None else entry.page.slot_of(event.item)
        if slot is None:
            return "not_shown"
        if event.event_id is None and _repeats(event, slot, entry):
            return "duplicate"
        if entry.due is None or self._is_closed(entry):
            return "late"
        with self._changing(entry):
            if event.slots is not None:
                entry.reactions.seen = max(event.slots, entry.reactions.seen or 0)
            elif event.kind == "purchase":
                entry.reactions.buy(_order(event, slot, entry))
            elif slot not in entry.reactions.clicks:
                entry.reactions.clicks.append(slot)
        self._remember(event, event.fingerprint, entry.due)
        return "recorded"

    def _entry_for(self, event: Event) -> Entry | None:
        """By its id; or the visitor's latest open page with the product clicked, or else shown."""
        if event.id is not None or event.visitor is None:
            return self._entries.get(event.id or "")
        shown = None
        for entry in self._found.by_visitor.get(event.visitor, ()):
            slot = entry.page.slot_of(event.item or "")
            if slot is not None and not entry.is_withdrawn:
                if slot in entry.whole_view().clicked:
                    return entry
                if shown is None and entry.whole_view().seen != 0:
                    shown = entry
        return shown

    @contextmanager
    def _changing(self, entry: Entry) -> Iterator[None]:
        """The counters follow the view, which counts once what two of its loads both report."""
        self._count_view(entry, -1)
        yield
        self._count_view(entry, 1)
        self._changed[entry.id] = entry

    def _count_view(self, entry: Entry, sign: int) -> None:
        if not entry.handed_on:
            view = entry.whole_view()
            self.counts["clicks"] += sign * len(view.clicked)
            self.counts["purchases"] += sign * len(view.purchases)

    def _close(self, entry: Entry) -> None:
        entry.due, entry.learned, self._changed[entry.id] = None, True, entry
        self._closed += 1
        if (reactions := entry.lesson()) is None or entry.at < self._learner.began_at:
            self.counts["skipped"] += 1
            return
        facts = entry.context, entry.held_out, entry.share, entry.at, entry.visitor
        self._views.append(View(entry.page, reactions, *facts))

    def _is_closed(self, entry: Entry) -> bool:
        is_over = entry.due is not None and self._now >= entry.due
        return entry.learned or entry.is_withdrawn or is_over

    def _remember(self, event: Event, fingerprint: int, until: float) -> None:
        if event.event_id is not None:
            self._receipts[event.event_id] = Receipt(event.event_id, fingerprint, until)

    def _counted(self, status: str, if_recorded: str) -> str:
        self.counts[if_recorded if status == "recorded" else _COUNTER_OF.get(status, status)] += 1
        return status


def _repeats(event: Event, slot: int, entry: Entry) -> bool:
    if event.slots is not None:
        return entry.reactions.seen is not None and event.slots <= entry.reactions.seen
    if event.kind == "purchase":
        return entry.whole_view().adds_nothing(_order(event, slot, entry))
    return slot in entry.whole_view().clicks


def _order(event: Event, slot: int, entry: Entry) -> Purchase:
    price = entry.page.prices[entry.page.shown[slot]]
    revenue = price if event.revenue is None else event.revenue
    return Purchase(slot, revenue, event.event_id is not None, event.revenue is not None)
