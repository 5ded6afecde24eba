"""The ledger's SQL, written once as text for the database's own driver.

Going through SQLAlchemy for each request would cost several times what the database takes.
"""

from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from slotwise.live.ledger import SAME_PAGES, VISITORS_PAGES
from slotwise.live.schema import counters, decisions, events, placements, receipts, secrets

PROGRESS = ("due", "answered", "slot", "learned", "reactions")  # all that changes in a decision
_EVENTS_AT_ONCE = 5_000


class Statement(NamedTuple):
    sql: str
    constants: dict[str, Any]


class Statements:
    """Each takes its parameters by name: `owner` is the placement, and `keys` is a list."""

    def __init__(self, dialect: sa.Dialect) -> None:
        self._dialect, self.is_sqlite = dialect, dialect.name == "sqlite"
        self._name = sa.bindparam("owner", None, sa.Text)
        self._of_the_learner()
        self._of_decisions()
        self._of_receipts_and_counters()

    def _of_the_learner(self) -> None:
        row, own = placements.c.name == self._name, events.c.placement == self._name
        self.create = self._text(
            self._insert(placements).values(name=self._name).on_conflict_do_nothing()
        )
        self.lock = self._text(sa.select(placements.c.name).where(row).with_for_update())
        self.snapshot = self._text(
            sa.select(placements.c.snapshot_number, placements.c.snapshot).where(row)
        )
        self.save_snapshot = self._text(
            sa.update(placements).where(row), "snapshot_number", "snapshot"
        )
        previous = sa.select(placements.c.snapshot_number).where(row).scalar_subquery()
        self.drop_events = self._text(sa.delete(events).where(own, events.c.number < previous))
        self.events_after = self._text(
            sa.select(events.c.number, events.c.event)
            .where(own, events.c.number > sa.bindparam("after"))
            .order_by(events.c.number)
            .limit(_EVENTS_AT_ONCE)
        )
        self.append = self._text(self._insert_own(events), *events.c.keys())
        self.secret = self._text(sa.select(secrets.c.value).where(secrets.c.name == "visitors"))

    def _of_decisions(self) -> None:
        column, own = decisions.c, decisions.c.placement == self._name
        rows, insert = sa.select(decisions).where(own), self._insert_own(decisions)
        if not self.is_sqlite:  # where writers run side by side, two may bring the same id
            insert = insert.on_conflict_do_nothing().returning(column.id)
        self.insert = self._text(insert, *column.keys())
        self.update = self._text(
            sa.update(decisions).where(own, column.id == sa.bindparam("key")), *PROGRESS
        )
        self.find = self._text(rows.where(self._among_keys(column.id)))
        self.reloads = self._text(rows.where(self._among_keys(column.follows)))
        self.due = self._text(
            rows.where(column.due <= sa.bindparam("now"))
            .order_by(column.due)
            .limit(sa.bindparam("most"))
        )
        visitors = rows.where(column.visitor == sa.bindparam("visitor")).order_by(column.at.desc())
        same_page = column.digest.between(sa.bindparam("low"), sa.bindparam("high"))
        self.same_pages = self._text(
            visitors.where(column.at > sa.bindparam("since"), same_page).limit(SAME_PAGES)
        )
        pages = visitors.limit(VISITORS_PAGES).subquery()
        self.open_pages = self._text(
            sa.select(pages).where(pages.c.due > sa.bindparam("now")).order_by(pages.c.at.desc())
        )
        old = sa.select(column.id).where(
            own, column.at < sa.bindparam("before"), column.due.is_(None)
        )
        self.prune = self._text(
            sa.delete(decisions).where(own, column.id.in_(old.limit(sa.bindparam("most"))))
        )

    def _of_receipts_and_counters(self) -> None:
        own = receipts.c.placement == self._name
        self.receipts = self._text(
            sa.select(receipts.c.event_id, receipts.c.fingerprint).where(
                own, self._among_keys(receipts.c.event_id)
            )
        )
        keep = self._insert_own(receipts)
        latest = {name: keep.excluded[name] for name in ("fingerprint", "until")}
        keep = keep.on_conflict_do_update(index_elements=["placement", "event_id"], set_=latest)
        self.remember = self._text(keep, *receipts.c.keys())
        self.prune_receipts = self._text(
            sa.delete(receipts).where(own, receipts.c.until < sa.bindparam("before"))
        )
        add = self._insert_own(counters)
        total = {"value": counters.c.value + add.excluded.value}
        add = add.on_conflict_do_update(index_elements=["placement", "name"], set_=total)
        self.count = self._text(add, *counters.c.keys())
        self.counts = self._text(
            sa.select(counters.c.name, counters.c.value).where(counters.c.placement == self._name)
        )

    def _insert(self, table: sa.Table) -> Any:
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def _insert_own(self, table: sa.Table) -> Any:
        return self._insert(table).values(placement=self._name)

    def _among_keys(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        if self.is_sqlite:
            return column.in_(
                sa.select(sa.func.json_each(sa.bindparam("keys")).table_valued("value"))
            )
        return column == sa.any_(sa.bindparam("keys", type_=postgresql.ARRAY(sa.Text)))

    def _text(self, statement: Any, *columns: str) -> Statement:
        compiled = statement.compile(dialect=self._dialect, column_keys=columns)
        constants = {name: value for name, value in compiled.params.items() if value is not None}
        return Statement(compiled.string, constants)
