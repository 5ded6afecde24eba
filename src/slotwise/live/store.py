"""The database: connecting, versions, transactions, and failing in a way that can be retried."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from slotwise.errors import InputError, StoreError, missing_extra
from slotwise.live import schema
from slotwise.live.sql_ledger import SqlLedger
from slotwise.live.statements import Statements

VERSIONS = ("1", "2")  # of the schema, and of the snapshots and events in it; oldest first
_PATIENCE = 10  # seconds
_MIGRATION_LOCK = 0x736C6F74
_ALEMBIC = threading.Lock()  # it keeps its context in a global


class Store:
    """One connection, for one thread at a time. After a failure the next call connects again."""

    def __init__(self, address: str | os.PathLike[str], create: bool = True) -> None:
        if not isinstance(address, str | os.PathLike) or not os.fspath(address):
            raise InputError(f"store must be a path or a postgresql:// URL, not {address!r}.")
        url = _url(os.fspath(address))
        self.is_embedded = url.get_backend_name() == "sqlite"
        self.name = (
            str(url.database)
            if self.is_embedded
            else url.set(drivername="postgresql", query={}).render_as_string()
        )
        if self.is_embedded and not create and not Path(self.name).is_file():
            raise InputError(f"Cannot read the store {self.name}: there is no such file.")
        self._engine = _engine(url)
        self._statements = Statements(self._engine.dialect)
        self._failures = sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error
        self._connection: sa.Connection | None = None
        try:
            self._migrate(create)
        except BaseException as error:
            self.close()
            if isinstance(error, StoreError) and self.is_embedded and "locked" not in str(error):
                raise InputError(str(error)) from None  # a wrong path, or not a database
            raise

    def ledger(self, placement: str) -> SqlLedger:
        return SqlLedger(self._drivers_transaction, self._statements, placement)

    def placements(self) -> list[str]:
        with self.transaction(writes=False) as connection:
            return sorted(connection.scalars(sa.select(schema.placements.c.name)))

    @contextmanager
    def transaction(self, writes: bool = True) -> Iterator[sa.Connection]:
        with self._connected() as connection, connection.begin():
            if self.is_embedded:  # a writer takes its lock first, or it could not wait for it
                self._driver.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield connection

    @contextmanager
    def _drivers_transaction(self) -> Iterator[Any]:
        with self._connected():
            try:
                yield (
                    self._driver.execute("BEGIN IMMEDIATE")
                    if self.is_embedded
                    else self._driver.cursor()
                )
                self._driver.commit()
            except BaseException:
                with suppress(*self._failures):
                    self._driver.rollback()
                raise

    @contextmanager
    def _connected(self) -> Iterator[sa.Connection]:
        try:
            if self._connection is None:
                self._connection = self._engine.connect()
                self._driver: Any = self._connection.connection.driver_connection
            yield self._connection
        except self._failures as error:
            self.close()
            cause = str(getattr(error, "orig", error)).strip().splitlines()[0]
            raise StoreError(f"Cannot use the store {self.name}: {cause}") from error

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(sa.exc.SQLAlchemyError):
                connection.close()

    def disown(self) -> None:
        """After a fork, let go of the parent's connection.

        SQLite's must be closed, or this process would believe that it holds the parent's locks.
        PostgreSQL's must not be, because that would close it for the parent too.
        """
        if self.is_embedded:
            self.close()
        self._inherited, self._connection = self._connection, None

    def _migrate(self, create: bool) -> None:
        with self.transaction(writes=False) as connection:
            version = self._version(connection)
        if version is None and not create:
            raise InputError(f"{self.name} is not a slotwise store.")
        if version == VERSIONS[-1]:
            return
        from alembic import command, config

        if self.is_embedded:  # readers then never block the writer; the setting stays in the file
            with suppress(sqlite3.OperationalError):  # another process is doing the same
                self._driver.execute("PRAGMA journal_mode=WAL")
        with self.transaction() as connection:
            if not self.is_embedded:  # replicas may start together
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            settings = config.Config(attributes={"connection": connection})
            folder = Path(__file__).with_name("migrations")
            settings.set_main_option("script_location", str(folder).replace("%", "%%"))
            with _ALEMBIC:
                command.upgrade(settings, "head")

    def _version(self, connection: sa.Connection) -> str | None:
        if not sa.inspect(connection).has_table("slotwise_version"):
            return None
        version: str | None = connection.scalar(sa.text("SELECT version_num FROM slotwise_version"))
        if version is not None and version not in VERSIONS:
            raise InputError(
                f"The store {self.name} has version {version}, from a newer slotwise; this one "
                f"reads up to {VERSIONS[-1]}. It was left untouched. Upgrade slotwise."
            )
        return version


def _url(address: str) -> sa.URL:
    if "://" not in address:
        return sa.URL.create("sqlite", database=str(Path(address).expanduser().absolute()))
    try:
        url = sa.make_url(address)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            "The store's URL is malformed. Write postgresql://user@host/database."
        ) from None
    if url.get_backend_name() == "sqlite" and url.database:
        return _url(url.database)
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(
            f"A store is a SQLite path or a postgresql:// URL, not {url.drivername}://."
        )
    return url.set(drivername="postgresql+psycopg")


def _engine(url: sa.URL) -> sa.Engine:
    if url.get_backend_name() == "sqlite":
        arguments = {"timeout": _PATIENCE, "isolation_level": None, "check_same_thread": False}
        engine = sa.create_engine(
            url, poolclass=sa.NullPool, paramstyle="named", connect_args=arguments
        )
        # A commit then survives the death of the process, without waiting for the disk.
        sa.event.listen(
            engine, "connect", lambda driver, _: driver.execute("PRAGMA synchronous=NORMAL")
        )
        return engine
    # A lost server or a frozen replica must end in an error, and not in a hang.
    limits = {
        "connect_timeout": str(_PATIENCE // 2),
        "tcp_user_timeout": str(1000 * _PATIENCE),
        "keepalives_idle": str(_PATIENCE),
        "options": f"-c lock_timeout={_PATIENCE}s -c idle_in_transaction_session_timeout=120s",
    }
    try:
        return sa.create_engine(url.set(query=limits | dict(url.query)), poolclass=sa.NullPool)
    except ImportError:
        raise missing_extra("A PostgreSQL store", "postgres") from None
