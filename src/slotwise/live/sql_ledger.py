"""A placement's ledger in SQLite or PostgreSQL."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from slotwise.live.events import Event, Page, as_json, decode, encode
from slotwise.live.ledger import Entry
from slotwise.live.schema import counters, decisions, events, placements

_AS_DECIDED = ("page", "context", "held_out", "share", "notes", "digest")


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
        self._find = sa.select(decisions).where(
            self._own, decisions.c.id.in_(sa.bindparam("ids", expanding=True))
        )
        self._insert = insert(decisions)
        if not self._is_sqlite:  # where writers run side by side, two may bring the same id
            self._insert = self._insert.on_conflict_do_nothing().returning(decisions.c.id)
        self._update = sa.update(decisions).where(self._own, decisions.c.id == sa.bindparam("key"))
        self._due = (
            sa.select(decisions)
            .where(self._own, decisions.c.due <= sa.bindparam("now"))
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
        return {row.id: as_entry(row) for row in self._run(self._find, {"ids": ids})} if ids else {}

    def insert(self, entries: Sequence[Entry]) -> set[str]:
        if not entries:
            return set()
        rows = [
            {
                "placement": self._name,
                "id": entry.id,
                "at": entry.at,
                "page": as_json([getattr(entry, name) for name in _AS_DECIDED]),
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
        old = sa.select(decisions.c.id).where(
            self._own, decisions.c.at < before, decisions.c.due.is_(None)
        )
        return self._run(
            sa.delete(decisions).where(self._own, decisions.c.id.in_(old.limit(most)))
        ).rowcount


def as_entry(row: Any) -> Entry:
    _, key, at, page, *progress = row
    decided = json.loads(page)
    if len(decided) < len(_AS_DECIDED):  # version 1: items, prices, context, held out, share
        decided = [Page.of(*decided[:2]), *decided[2:], [], None]
    return Entry(key, at, Page.stored(decided[0]), *decided[1:], *progress)


def _progress(entry: Entry) -> dict[str, Any]:
    return {
        "due": entry.due,
        "answered": entry.answered,
        "slot": entry.slot,
        "learned": entry.learned,
    }
