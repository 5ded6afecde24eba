"""A placement's ledger in SQLite or PostgreSQL."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from slotwise.live.events import Event, Page, as_json, decode, encode
from slotwise.live.ledger import VISITORS_PAGES, Entry, Receipt
from slotwise.live.reactions import Order, Reactions
from slotwise.live.schema import counters, decisions, events, placements, receipts, secrets

_AS_DECIDED = ("page", "context", "held_out", "share", "notes", "since")
_NO_REACTIONS = [Reactions(), None, False]
_MOST_KEYS = 10_000  # in one statement: both databases limit its parameters


class SqlLedger:
    """Statements are built once, because building one costs more than running it."""

    durable = True

    def __init__(
        self, begin: Callable[[], AbstractContextManager[sa.Connection]], dialect: str, name: str
    ) -> None:
        self._begin, self._name, self._is_sqlite = begin, name, dialect == "sqlite"
        insert: Any = sqlite.insert if self._is_sqlite else postgresql.insert
        self._row = placements.c.name == name
        self._own = decisions.c.placement == name
        self._create = insert(placements).values(name=name).on_conflict_do_nothing()
        self._lock = sa.select(placements.c.name).where(self._row).with_for_update()
        self._events_after = (
            sa.select(events.c.number, events.c.event)
            .where(events.c.placement == name, events.c.number > sa.bindparam("after"))
            .order_by(events.c.number)
            .limit(5_000)
        )
        self._append = sa.insert(events)
        own = sa.select(decisions).where(self._own)
        keys: sa.BindParameter[Any] = sa.bindparam("keys", expanding=True)
        self._find = own.where(decisions.c.id.in_(keys))
        self._reloads = own.where(decisions.c.follows.in_(keys), decisions.c.follows.is_not(None))
        self._receipts = sa.select(receipts.c.event_id, receipts.c.fingerprint).where(
            receipts.c.placement == name, receipts.c.event_id.in_(keys)
        )
        self._remember = sa.insert(receipts)
        visitors = own.where(decisions.c.visitor == sa.bindparam("visitor"))
        visitors = visitors.order_by(decisions.c.at.desc())
        self._latest = visitors.where(
            decisions.c.at > sa.bindparam("since"), decisions.c.digest == sa.bindparam("digest")
        ).limit(1)
        pages = visitors.limit(VISITORS_PAGES).subquery()
        self._open_pages = (
            sa.select(pages).where(pages.c.due > sa.bindparam("now")).order_by(pages.c.at.desc())
        )
        self._insert = insert(decisions)
        if not self._is_sqlite:  # where writers run side by side, two may bring the same id
            self._insert = self._insert.on_conflict_do_nothing().returning(decisions.c.id)
        self._update = sa.update(decisions).where(self._own, decisions.c.id == sa.bindparam("key"))
        self._due = (
            own.where(decisions.c.due <= sa.bindparam("now"))
            .order_by(decisions.c.due)
            .limit(sa.bindparam("most"))
        )
        add = insert(counters)
        total = {"value": counters.c.value + add.excluded.value}
        self._count = add.on_conflict_do_update(index_elements=["placement", "name"], set_=total)

    @contextmanager
    def transaction(self, exclusive: bool) -> Iterator[None]:
        with self._begin() as connection:
            self._run = connection.execute
            if exclusive and not self._is_sqlite and self._run(self._lock).first() is None:
                self._run(self._create)
                self._run(self._lock)
            yield

    def events_after(self, number: int) -> list[tuple[int, Event]]:
        rows = self._run(self._events_after, {"after": number}).all()
        return [(number, decode(event)) for number, event in rows]

    def append(self, first: int, events: Sequence[Event]) -> None:
        rows = [
            {"placement": self._name, "number": number, "event": encode(event)}
            for number, event in enumerate(events, first)
        ]
        if rows:
            self._run(self._append, rows)

    def snapshot(self) -> tuple[int, bytes] | None:
        row = self._run(
            sa.select(placements.c.snapshot_number, placements.c.snapshot).where(self._row)
        ).first()
        return None if row is None or row[1] is None else (row[0], row[1])

    def save_snapshot(self, number: int, learner: bytes) -> None:
        """Events since the snapshot before this one stay, for replicas that are a little behind."""
        self._run(self._create)
        previous = self._run(sa.select(placements.c.snapshot_number).where(self._row)).scalar()
        self._run(
            sa.update(placements).where(self._row).values(snapshot_number=number, snapshot=learner)
        )
        self._run(
            sa.delete(events).where(
                events.c.placement == self._name, events.c.number < (previous or 0)
            )
        )

    def find(self, ids: Sequence[str]) -> dict[str, Entry]:
        return {row.id: as_entry(row) for row in self._rows_for(self._find, ids)}

    def insert(self, entries: Sequence[Entry]) -> set[str]:
        if not entries:
            return set()
        rows = [
            {
                "placement": self._name,
                "id": entry.id,
                "at": entry.at,
                "page": as_json([getattr(entry, name) for name in _AS_DECIDED]),
                "digest": entry.digest,
                "visitor": entry.visitor,
                "follows": entry.follows,
                **_progress(entry),
            }
            for entry in sorted(entries, key=lambda entry: entry.id)  # one order, so no deadlock
        ]
        result = self._run(self._insert, rows)
        return set() if self._is_sqlite else {entry.id for entry in entries} - set(result.scalars())

    def update(self, entries: Sequence[Entry]) -> None:
        if entries:
            self._run(self._update, [{"key": entry.id, **_progress(entry)} for entry in entries])

    def due(self, now: float, most: int) -> list[Entry]:
        return [as_entry(row) for row in self._run(self._due, {"now": now, "most": most})]

    def latest(self, visitor: str, digest: int, since: float) -> Entry | None:
        row = self._run(
            self._latest, {"visitor": visitor, "digest": digest, "since": since}
        ).first()
        return None if row is None else as_entry(row)

    def open_pages(self, visitor: str, now: float) -> list[Entry]:
        return list(map(as_entry, self._run(self._open_pages, {"visitor": visitor, "now": now})))

    def reloads(self, ids: Sequence[str]) -> list[Entry]:
        return list(map(as_entry, self._rows_for(self._reloads, ids)))

    def receipts(self, event_ids: Sequence[str]) -> dict[str, int]:
        return dict(map(tuple, self._rows_for(self._receipts, event_ids)))

    def remember(self, receipts: Sequence[Receipt]) -> None:
        if receipts:
            self._run(self._remember, [{"placement": self._name, **r._asdict()} for r in receipts])

    def secret(self) -> str:
        query = sa.select(secrets.c.value).where(secrets.c.name == "visitors")
        return str(self._run(query).scalar_one())

    def count(self, counts: Mapping[str, int]) -> None:
        added = sorted((name, number) for name, number in counts.items() if number)
        if added:
            self._run(
                self._count, [{"placement": self._name, "name": n, "value": v} for n, v in added]
            )

    def counts(self) -> dict[str, int]:
        rows = self._run(
            sa.select(counters.c.name, counters.c.value).where(counters.c.placement == self._name)
        )
        return dict(map(tuple, rows))

    def prune(self, before: float, most: int) -> int:
        """Returns the number of decisions. Their receipts go with the last of them."""
        old = sa.select(decisions.c.id).where(
            self._own, decisions.c.at < before, decisions.c.due.is_(None)
        )
        pruned = self._run(
            sa.delete(decisions).where(self._own, decisions.c.id.in_(old.limit(most)))
        ).rowcount
        if pruned < most:
            spent = receipts.c.placement == self._name, receipts.c.until < before
            self._run(sa.delete(receipts).where(*spent))
        return pruned

    def _rows_for(self, query: sa.Select[Any], keys: Sequence[str]) -> Iterator[sa.Row[Any]]:
        for first in range(0, len(keys), _MOST_KEYS):
            yield from self._run(query, {"keys": keys[first : first + _MOST_KEYS]}).all()


def as_entry(row: Any) -> Entry:
    _, key, at, page, due, answered, slot, learned, digest, visitor, follows, reactions = row
    decided = json.loads(page)
    if len(decided) < len(_AS_DECIDED):  # version 1: items, prices, context, held out, share
        decided = [Page.of(*decided[:2]), *decided[2:], [], at]
    stored, context, held_out, share, notes, since = decided
    page = Page.stored(stored)
    entry = Entry(
        key, at, page, context, held_out, share, notes, since, digest, visitor, follows, due
    )
    entry.answered, entry.slot, entry.learned = answered, slot, learned
    if reactions is not None:
        own, inherited, entry.handed_on = json.loads(reactions)
        entry.reactions = Reactions.stored(own)
        entry.inherited = inherited and Reactions.stored(inherited)
    elif slot is not None:  # version 1
        entry.reactions.orders.append(Order(slot, page.prices[page.shown[slot]]))
    return entry


def _progress(entry: Entry) -> dict[str, Any]:
    reactions = [entry.reactions, entry.inherited, entry.handed_on]
    return {
        "due": entry.due,
        "answered": entry.answered,
        "slot": entry.slot,
        "learned": entry.learned,
        "reactions": None if reactions == _NO_REACTIONS else as_json(reactions),
    }
