"""The store's tables as they are now. Each change here needs a migration in migrations/versions."""

import sqlalchemy as sa

metadata = sa.MetaData()


def _index_where_set(name: str, column: str, *more: str) -> sa.Index:
    is_set = sa.text(f"{column} IS NOT NULL")
    return sa.Index(name, "placement", column, *more, sqlite_where=is_set, postgresql_where=is_set)


placements = sa.Table(  # a row to lock, and the latest snapshot of the learner
    "slotwise_placements",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("snapshot_number", sa.BigInteger),
    sa.Column("snapshot", sa.LargeBinary),
)
events = sa.Table(
    "slotwise_events",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("event", sa.Text, nullable=False),  # JSON
    sqlite_with_rowid=False,
)
decisions = sa.Table(
    "slotwise_decisions",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),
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
    sa.Index("slotwise_decisions_by_time", "placement", "at"),
    _index_where_set("slotwise_decisions_due", "due"),
    _index_where_set("slotwise_decisions_by_visitor", "visitor", "at"),
    _index_where_set("slotwise_decisions_reloads", "follows"),
)
receipts = sa.Table(
    "slotwise_receipts",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("event_id", sa.Text, primary_key=True),
    sa.Column("fingerprint", sa.BigInteger, nullable=False),
    sa.Column("until", sa.Double, nullable=False),
    sa.Index("slotwise_receipts_by_time", "placement", "until"),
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
