"""Exchanges with a SQLite file."""

import re
import sqlite3
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from slotwise.live.store.ledger import ConflictError
from slotwise.live.store.statements import Results, Statement, Step


class SQLite:
    is_embedded = True
    dialect = "sqlite://"
    failures: tuple[type[Exception], ...] = (sqlite3.Error,)
    has_version = Statement("SELECT 1 FROM sqlite_master WHERE name = 'slotwise_version'")
    before_migrating = ("BEGIN IMMEDIATE",)
    before_exporting = ("BEGIN",)

    def __init__(self, path: str, patience: float) -> None:
        self.name, self._patience = str(Path(path).expanduser().absolute()), patience

    def connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.name, timeout=self._patience, isolation_level=None, check_same_thread=False
        )
        # A commit then survives the death of the process, without waiting for the disk.
        connection.execute("PRAGMA synchronous=NORMAL")
        connection.execute("PRAGMA secure_delete=ON")  # for visitors who are to be forgotten
        connection.text_factory = _text
        return connection

    def prepare(self, connection: sqlite3.Connection) -> None:
        """In WAL mode readers never block the writer. A copy of a store may have lost it."""
        give_up = time.monotonic() + self._patience
        while True:
            try:
                connection.execute("PRAGMA journal_mode=WAL")
            except sqlite3.OperationalError as error:  # SQLite itself does not wait here
                if error.sqlite_errorcode == sqlite3.SQLITE_READONLY:
                    return
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > give_up:
                    raise
                time.sleep(0.01)
            else:
                return

    def exchange(
        self, connection: sqlite3.Connection, steps: Sequence[Step], writes: bool
    ) -> Results:
        # A writer takes its lock first, or it could not wait for it.
        cursor = connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
        try:
            results = [_run(cursor, step, writes) for step in steps]
        except ConflictError:
            cursor.execute("ROLLBACK")
            raise
        cursor.execute("COMMIT")
        return results

    def erase_traces(self, connection: sqlite3.Connection) -> None:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def is_usable(self, connection: sqlite3.Connection) -> bool:
        return True

    def can_hold(self, text: str) -> bool:
        return True


def _run(cursor: sqlite3.Cursor, step: Step, writes: bool) -> list[Any]:
    statement, values, rows, must_change = step
    sql = _for_one_row(statement.sql)
    if not rows:
        cursor.execute(sql, values)
    elif writes:
        cursor.executemany(sql, [{**values, **row} for row in rows])
    else:
        return [found for row in rows for found in cursor.execute(sql, {**values, **row})]
    if must_change is not None and cursor.rowcount != must_change:
        raise ConflictError
    return cursor.fetchall()


@cache
def _for_one_row(sql: str) -> str:
    return re.sub(r"\bgiven\.", ":", sql.replace("FROM given", ""))


def _text(stored: bytes) -> str:
    """A damaged row must fail its own placement, and not the query."""
    return stored.decode(errors="replace")
