"""The store's tables as they are now. Each change here needs a migration in migrations/versions."""

from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData()


# PostgreSQL may take any index that starts with the placement for a way to one row, if its
# statistics are older than that placement. So each index starts with what only its own query knows,
# or is limited to rows that only that query asks for.
def _index(name: str, *columns: str, where: str) -> sa.Index:
    return sa.Index(name, *columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


def _zero_at_first(name: str, kind: type[sa.types.TypeEngine[Any]]) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default="0")


placements = sa.Table(  # the latest snapshot of the learner
    "slotwise_placements",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("snapshot_number", sa.BigInteger),
    sa.Column("snapshot", sa.LargeBinary),
)
heads = sa.Table(  # see `ledger.Head`
    "slotwise_heads",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("epoch", sa.BigInteger),
    *(_zero_at_first(name, sa.BigInteger) for name in ("last_event", "changes", "pending")),
    *(_zero_at_first(name, sa.Double) for name in ("away", "excused_until")),
    sa.Column("alive_at", sa.Double),
    sqlite_with_rowid=False,
)
updates = sa.Table(  # the replication log
    "slotwise_events",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("event", sa.Text, nullable=False),  # JSON
    sa.Column("checksum", sa.BigInteger),
    sqlite_with_rowid=False,
)
decisions = sa.Table(
    "slotwise_decisions",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),  # PostgreSQL has it first in the key
    sa.Column("at", sa.Double, nullable=False),
    sa.Column("page", sa.Text, nullable=False),  # JSON: all that was known at the decision
    sa.Column("due", sa.Double),
    sa.Column("answered", sa.Boolean, nullable=False),
    sa.Column("slot", sa.Integer),
    sa.Column("learned", sa.Boolean, nullable=False),
    sa.Column("digest", sa.BigInteger),
    sa.Column("visitor", sa.Text),
    sa.Column("follows", sa.Text),
    sa.Column("reactions", sa.Text),  # JSON
    _zero_at_first("revision", sa.Integer),
    _index("slotwise_decisions_settled", "placement", "at", where="due IS NULL"),
    _index("slotwise_decisions_due", "placement", "due", where="due IS NOT NULL"),
    _index(
        "slotwise_decisions_by_visitor", "visitor", "placement", "at", where="visitor IS NOT NULL"
    ),
    _index("slotwise_decisions_reloads", "follows", "placement", where="follows IS NOT NULL"),
)
receipts = sa.Table(
    "slotwise_receipts",
    metadata,
    sa.Column("event_id", sa.Text, primary_key=True),
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("fingerprint", sa.BigInteger, nullable=False),
    sa.Column("until", sa.Double),
    _index("slotwise_receipts_by_time", "placement", "until", where="until IS NOT NULL"),
    sqlite_with_rowid=False,
)
secrets = sa.Table(
    "slotwise_secrets",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)
counters = sa.Table(
    "slotwise_counters",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)
parents = sa.Table(  # of the variants in each catalog, for orders to be credited without a learner
    "slotwise_parents",
    metadata,
    sa.Column("item", sa.Text, primary_key=True),
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("parent", sa.Text),
    sqlite_with_rowid=False,
)
orders = sa.Table(
    "slotwise_orders",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("at", sa.Double),
    sa.Column("visitor", sa.Text),
    sa.Column("content", sa.Text, nullable=False),  # JSON
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Index("slotwise_orders_by_visitor", "visitor", "at"),
    sa.Index("slotwise_orders_by_time", "at"),
)
links = sa.Table(  # see `visitors.Links`
    "slotwise_links",
    metadata,
    sa.Column("visitor", sa.Text, primary_key=True),
    sa.Column("person", sa.Text, nullable=False),
    sa.Column("draw", sa.Double, nullable=False),
    sa.Index("slotwise_links_by_person", "person"),
    sqlite_with_rowid=False,
)
