"""A placement's ledger in SQLite or PostgreSQL."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from slotwise.live.events import Event, Page, as_json, decode, encode
from slotwise.live.ledger import Entry, Receipt
from slotwise.live.reactions import Order, Reactions
from slotwise.live.statements import Statement, Statements

_AS_DECIDED = ("page", "context", "held_out", "share", "notes", "since")
_NO_REACTIONS = [Reactions(), None, False]


class SqlLedger:
    """`begin` gives a cursor of the database's driver, inside a transaction."""

    durable = True

    def __init__(
        self, begin: Callable[[], AbstractContextManager[Any]], sql: Statements, name: str
    ) -> None:
        self._begin, self._sql, self._is_sqlite = begin, sql, sql.is_sqlite
        self._owner = {"owner": name}

    @contextmanager
    def transaction(self, exclusive: bool) -> Iterator[None]:
        with self._begin() as self._cursor:
            if exclusive and not self._is_sqlite and not self._rows(self._sql.lock):
                self._run(self._sql.create)
                self._run(self._sql.lock)
            yield

    def events_after(self, number: int) -> list[tuple[int, Event]]:
        rows = self._rows(self._sql.events_after, after=number)
        return [(number, decode(event)) for number, event in rows]

    def append(self, first: int, events: Sequence[Event]) -> None:
        rows = [{"number": n, "event": encode(event)} for n, event in enumerate(events, first)]
        self._run_for_each(self._sql.append, rows)

    def snapshot(self) -> tuple[int, bytes] | None:
        rows = self._rows(self._sql.snapshot)
        return None if not rows or rows[0][1] is None else (rows[0][0], rows[0][1])

    def save_snapshot(self, number: int, learner: bytes) -> None:
        """Events since the snapshot before this one stay, for replicas that are a little behind."""
        self._run(self._sql.create)
        self._run(self._sql.drop_events)
        self._run(self._sql.save_snapshot, snapshot_number=number, snapshot=learner)

    def find(self, ids: Sequence[str]) -> dict[str, Entry]:
        return {entry.id: entry for entry in map(as_entry, self._rows_for(self._sql.find, ids))}

    def insert(self, entries: Sequence[Entry]) -> set[str]:
        rows = [
            {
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
        if self._is_sqlite or not rows:
            self._run_for_each(self._sql.insert, rows)
            return set()
        self._run_for_each(self._sql.insert, rows, returning=True)
        beaten = {entry.id for entry in entries}
        for _ in rows:
            beaten.difference_update(self._cursor.fetchone() or ())
            self._cursor.nextset()
        return beaten

    def update(self, entries: Sequence[Entry]) -> None:
        self._run_for_each(self._sql.update, [{"key": e.id, **_progress(e)} for e in entries])

    def due(self, now: float, most: int) -> list[Entry]:
        return _entries(self._rows(self._sql.due, now=now, most=most))

    def same_pages(self, visitor: str, digests: range, since: float) -> list[Entry]:
        among = {"low": digests[0], "high": digests[-1]}
        return _entries(self._rows(self._sql.same_pages, visitor=visitor, since=since, **among))

    def open_pages(self, visitor: str, now: float) -> list[Entry]:
        return _entries(self._rows(self._sql.open_pages, visitor=visitor, now=now))

    def reloads(self, ids: Sequence[str]) -> list[Entry]:
        return _entries(self._rows_for(self._sql.reloads, ids))

    def receipts(self, event_ids: Sequence[str]) -> dict[str, int]:
        return dict(self._rows_for(self._sql.receipts, event_ids))

    def remember(self, receipts: Sequence[Receipt]) -> None:
        self._run_for_each(self._sql.remember, [receipt._asdict() for receipt in receipts])

    def secret(self) -> str:
        return str(self._rows(self._sql.secret)[0][0])

    def count(self, counts: Mapping[str, int]) -> None:
        rows = [{"name": name, "value": value} for name, value in sorted(counts.items()) if value]
        self._run_for_each(self._sql.count, rows)

    def counts(self) -> dict[str, int]:
        return dict(self._rows(self._sql.counts))

    def prune(self, before: float, most: int) -> int:
        """Returns the number of decisions. Their receipts go with the last of them."""
        pruned: int = self._run(self._sql.prune, before=before, most=most).rowcount
        if pruned < most:
            self._run(self._sql.prune_receipts, before=before)
        return pruned

    def _run(self, statement: Statement, **values: Any) -> Any:
        return self._cursor.execute(statement.sql, statement.constants | self._owner | values)

    def _run_for_each(
        self, statement: Statement, rows: Sequence[dict[str, Any]], **options: Any
    ) -> None:
        if rows:
            shared = statement.constants | self._owner
            self._cursor.executemany(statement.sql, [shared | row for row in rows], **options)

    def _rows(self, statement: Statement, **values: Any) -> list[Any]:
        return list(self._run(statement, **values).fetchall())

    def _rows_for(self, statement: Statement, keys: Sequence[str]) -> list[Any]:
        if not keys:
            return []
        listed = json.dumps(keys, ensure_ascii=False) if self._is_sqlite else list(keys)
        return self._rows(statement, keys=listed)


def _entries(rows: Iterable[Any]) -> list[Entry]:
    return list(map(as_entry, rows))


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
    entry.answered, entry.slot, entry.learned = bool(answered), slot, bool(learned)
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
