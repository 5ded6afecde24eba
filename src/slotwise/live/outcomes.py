"""What outcomes, events and closing windows do to the decisions, inside one transaction."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from slotwise.errors import InputError
from slotwise.live.events import Visit
from slotwise.live.ledger import Entry, Ledger, Receipt
from slotwise.live.reactions import Order
from slotwise.live.tracked import KINDS, Tracked

_COUNTER_OF = {"duplicate": "duplicates", "conflict": "conflicts"}
_UNMATCHED = -1  # in place of a fingerprint
_NO_WINDOW = (
    "Events need a window, and this placement has wait=0. Set wait to the seconds that a visitor "
    "may take to buy, or use record."
)


class Outcomes:
    """Each decision is read once and written once, by `save`. `visits` are those to be learned."""

    def __init__(self, ledger: Ledger, now: float) -> None:
        self._ledger, self._now = ledger, now
        self.visits: list[Visit] = []
        self.counts: Counter[str] = Counter()
        self._entries: dict[str, Entry] = {}
        self._changed: dict[str, Entry] = {}
        self._by_visitor: dict[str, list[Entry]] = {}
        self._fingerprints: dict[str, int] = {}
        self._receipts: list[Receipt] = []

    def save(self) -> None:
        self._ledger.update(list(self._changed.values()))
        self._ledger.remember(self._receipts)
        self._ledger.count(self.counts)

    def record(self, outcomes: Sequence[tuple[str, str | None]]) -> list[str]:
        self._entries |= self._ledger.find([key for key, _ in outcomes])
        return [self._counted(self._record(*outcome), "outcomes") for outcome in outcomes]

    def track(self, events: Sequence[Tracked], has_windows: bool) -> list[str | InputError]:
        self._entries |= self._ledger.find([event.id for event in events if event.id])
        self._fingerprints = self._ledger.receipts([e.event_id for e in events if e.event_id])
        answers: list[str | InputError] = [""] * len(events)
        for at in sorted(range(len(events)), key=lambda at: KINDS.index(events[at].kind)):
            entry = self._entry_for(events[at])
            if has_windows or (entry and entry.due is not None):
                answers[at] = self._counted(self._track(events[at], entry), "events")
            else:
                answers[at] = InputError(_NO_WINDOW)
        return answers

    def close_windows(self, most: int) -> int:
        """A page that was reloaded is learned once: it hands what it has to its open reload."""
        entries = self._adopted(self._ledger.due(self._now, most))
        reloads = self._adopted(self._ledger.reloads([e.id for e in entries if e.visitor]))
        reload_of = {reload.follows: reload for reload in reloads}
        for entry in sorted(entries, key=lambda entry: entry.at):
            if reload := reload_of.get(entry.id):
                with self._changing(entry), self._changing(reload):
                    entry.hand_to(reload)
            self._close(entry)
        return len(entries)

    def _record(self, key: str, chosen: str | None) -> str:
        if (entry := self._entries.get(key)) is None:
            return "unknown"
        slot = None if chosen is None else entry.page.slot_of(chosen)
        if chosen is not None and slot is None:
            return "not_shown"
        if entry.reactions.bought(slot) or (entry.answered and slot == entry.slot):
            return "duplicate"
        if entry.answered or (slot is None and entry.reactions.orders):
            return "conflict"
        if self._is_closed(entry):
            return "late"
        entry.answered, entry.slot, self._changed[key] = True, slot, entry
        if slot is not None:
            with self._changing(entry):
                entry.reactions.buy(Order(slot, entry.page.prices[entry.page.shown[slot]]))
        if entry.due is None:
            self._close(entry)
        return "recorded"

    def _track(self, event: Tracked, entry: Entry | None) -> str:
        known = self._fingerprints.get(event.event_id or "")
        if known not in (None, _UNMATCHED):
            return "duplicate" if known == event.fingerprint else "conflict"
        if known == _UNMATCHED and event.id is None:  # a retry must not go to a later page
            self.counts.update(unmatched=-1, duplicates=1)
            return "unmatched"
        if entry is None:
            if event.id is not None:
                return "unknown"
            self._remember(event, _UNMATCHED, self._now)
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

    def _entry_for(self, event: Tracked) -> Entry | None:
        """By its id; or the visitor's latest open page with the product clicked, or else shown."""
        if event.id is not None or event.visitor is None:
            return self._entries.get(event.id or "")
        if event.visitor not in self._by_visitor:
            latest = self._ledger.open_pages(event.visitor, self._now)
            self._by_visitor[event.visitor] = self._adopted(latest)
        shown = None
        for entry in self._by_visitor[event.visitor]:
            if (slot := entry.page.slot_of(event.item or "")) is not None:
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
            self.counts["purchases"] += sign * len(view.orders)

    def _close(self, entry: Entry) -> None:
        entry.due, entry.learned, self._changed[entry.id] = None, True, entry
        if (reactions := entry.lesson()) is None:
            self.counts["skipped"] += 1
            return
        facts = entry.context, entry.held_out, entry.share, entry.at, entry.visitor
        self.visits.append(Visit(entry.page, reactions, *facts))

    def _is_closed(self, entry: Entry) -> bool:
        return entry.learned or (entry.due is not None and self._now >= entry.due)

    def _remember(self, event: Tracked, fingerprint: int, until: float) -> None:
        if event.event_id is not None:
            self._fingerprints[event.event_id] = fingerprint
            self._receipts.append(Receipt(event.event_id, fingerprint, until))

    def _adopted(self, entries: Iterable[Entry]) -> list[Entry]:
        return [self._entries.setdefault(entry.id, entry) for entry in entries]

    def _counted(self, status: str, if_recorded: str) -> str:
        self.counts[if_recorded if status == "recorded" else _COUNTER_OF.get(status, status)] += 1
        return status


def _repeats(event: Tracked, slot: int, entry: Entry) -> bool:
    if event.slots is not None:
        return entry.reactions.seen is not None and event.slots <= entry.reactions.seen
    if event.kind == "purchase":
        return entry.whole_view().adds_nothing(_order(event, slot, entry))
    return slot in entry.whole_view().clicks


def _order(event: Tracked, slot: int, entry: Entry) -> Order:
    price = entry.page.prices[entry.page.shown[slot]]
    revenue = price if event.revenue is None else event.revenue
    return Order(slot, revenue, event.event_id is not None, event.revenue is not None)
