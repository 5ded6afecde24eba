"""The store's tables as they are now. Each change here needs a migration in migrations/versions."""

import sqlalchemy as sa

metadata = sa.MetaData()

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
    sa.Index("slotwise_decisions_by_time", "placement", "at"),
    sa.Index(
        "slotwise_decisions_due",
        "placement",
        "due",
        sqlite_where=sa.text("due IS NOT NULL"),
        postgresql_where=sa.text("due IS NOT NULL"),
    ),
)
counters = sa.Table(
    "slotwise_counters",
    metadata,
    sa.Column("placement", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)
