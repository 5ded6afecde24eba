"""Exchanges with PostgreSQL.

Each is one message, which the server runs as one transaction once it has all of it. So it takes
one round trip, a replica that freezes holds no lock, and nothing is left in the session for a
pooler to lose. Each statement is planned for the tables as they are now.
"""

import codecs
import json
import re
import selectors
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.conninfo import conninfo_to_dict

from slotwise.errors import InputError
from slotwise.live.store.ledger import ConflictError
from slotwise.live.store.statements import Results, Statement, Step

Connection = psycopg.Connection[Any]

_DEFAULTS = {"connect_timeout": "5", "keepalives_idle": "10", "tcp_user_timeout": "10000"}
_READING = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
_WRITING = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED"
_EXACT_NUMBERS = "SET LOCAL extra_float_digits = 3"
_CONFLICT = "slotwise: another replica came first, so this will be done again"
_BYTES_A_SECOND = 1e6  # a large write gets more time
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
_as_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, check_circular=False).encode


class PostgreSQL:
    is_embedded = False
    dialect = "postgresql+psycopg://"
    failures: tuple[type[Exception], ...] = (psycopg.Error, OSError)
    has_version = Statement("SELECT 1 WHERE to_regclass('slotwise_version') IS NOT NULL")
    before_migrating = (
        _WRITING,
        "SET LOCAL idle_in_transaction_session_timeout = '120s'",
        "SET LOCAL statement_timeout = 0",
        "SELECT pg_advisory_xact_lock(1936486260)",  # replicas may start together
    )
    before_exporting = (_READING, _EXACT_NUMBERS)

    def __init__(self, url: str, patience: float) -> None:
        given, self._patience, self._codec = _parameters(url), patience, "ascii"
        # Of several hosts, the first may be a standby.
        writable = {"target_session_attrs": "read-write"} if "," in given.get("host", "") else {}
        self._parameters: dict[str, Any] = (
            _DEFAULTS | writable | given | {"client_encoding": "UTF8"}
        )
        user, host, port, database = (given.get(k) for k in ("user", "host", "port", "dbname"))
        place = f"{user}@" * bool(user) + f"{host or ''}" + f":{port}" * bool(port)
        self.name = f"postgresql://{place}/{database or ''}"

    def connect(self) -> Connection:
        connection = psycopg.connect(**self._parameters, prepare_threshold=None)
        self._codec = _codec(connection.info.parameter_status("server_encoding") or "")
        return connection

    def prepare(self, connection: Connection) -> None:
        pass

    def exchange(self, connection: Connection, steps: Sequence[Step], writes: bool) -> Results:
        quote = psycopg.ClientCursor(connection).mogrify
        body = ";".join(
            quote(
                _for_all_rows(step.statement, step.must_change is not None),
                {**step.values, "given": _as_json(step.rows), "must_change": step.must_change},
            )
            for step in steps
        )
        patience = self._patience + len(body) / _BYTES_A_SECOND
        limit = f"SET LOCAL statement_timeout = {1000 * patience:.0f};SET LOCAL jit = off"
        message = f"{_WRITING if writes else _READING};{limit};{_EXACT_NUMBERS};{body}"
        results = list(_send(connection.pgconn, message.encode(), patience))
        for result in results:
            if result.status == pq.ExecStatus.FATAL_ERROR:
                cause = result.get_error_message()
                if f'"{_CONFLICT}"' in cause.partition("\n")[0]:
                    raise ConflictError
                raise psycopg.OperationalError(cause)
        return [_rows(connection, result) for result in results[-len(steps) :]]

    def erase_traces(self, connection: Connection) -> None:
        pass

    def is_usable(self, connection: Connection) -> bool:
        """A server speaks to an idle connection only as it closes it."""
        with _Selector() as selector:
            selector.register(connection.pgconn.socket, selectors.EVENT_READ)
            return not selector.select(0)

    def can_hold(self, text: str) -> bool:
        return text.encode(self._codec, "replace").decode(self._codec) == text


def _parameters(url: str) -> dict[str, Any]:
    """SQLAlchemy is lenient about what a password holds, and libpq knows lists of hosts."""
    rest = url.partition("://")[2]
    try:
        if "," in re.split("[/?]", rest.rpartition("@")[2])[0]:
            return dict(conninfo_to_dict(f"postgresql://{rest}"))
        parsed = sa.make_url(PostgreSQL.dialect + rest)
        return dict(parsed.get_dialect()().create_connect_args(parsed)[1])
    except (sa.exc.ArgumentError, psycopg.ProgrammingError, ValueError):
        raise InputError(
            "The store's URL is malformed. Write postgresql://user@host/database."
        ) from None


def _codec(encoding: str) -> str:
    if encoding == "SQL_ASCII":  # it keeps whatever bytes it is given
        return "utf-8"
    try:
        return codecs.lookup(encoding.replace("WIN", "cp").replace("KOI8", "koi8_")).name
    except LookupError:
        return "ascii"


@cache
def _for_all_rows(statement: Statement, is_checked: bool) -> str:
    sql = re.sub(r":(\w+)", r"%(\1)s", statement.sql)
    given = f"FROM json_to_recordset(%(given)s) AS given({statement.given})"
    if statement.given and sql.startswith("SELECT"):
        return f"SELECT found.* {given}, LATERAL ({sql}) AS found"
    sql = sql.replace("FROM given", given)
    if not is_checked:
        return sql
    # Plain SQL cannot raise an error, but a cast that fails does, and quotes its text.
    verdict = f"CASE count(*) WHEN %(must_change)s THEN '0' ELSE '{_CONFLICT}' END"
    return f"WITH changed AS ({sql} RETURNING 1) SELECT CAST({verdict} AS int) FROM changed"


def _send(server: pq.abc.PGconn, message: bytes, patience: float) -> Iterator[pq.abc.PGresult]:
    """A cursor would wait for a silent server without end."""
    with _Selector() as selector:

        def wait(events: int) -> None:
            selector.modify(server.socket, events)
            if not selector.select(patience):
                raise TimeoutError(f"it gave no answer in {patience:.0f} s")
            server.consume_input()

        selector.register(server.socket, selectors.EVENT_READ)
        server.send_query(message)
        while server.flush():
            wait(selectors.EVENT_READ | selectors.EVENT_WRITE)
        while True:
            while server.is_busy():
                wait(selectors.EVENT_READ)
            if (result := server.get_result()) is None:
                return
            yield result


def _rows(connection: Connection, result: pq.abc.PGresult) -> list[Any]:
    if not result.ntuples:
        return []
    transformer = Transformer(connection)
    transformer.set_pgresult(result)
    return transformer.load_rows(0, result.ntuples, tuple)
