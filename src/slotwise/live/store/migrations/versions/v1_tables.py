"""Version 1: placements, their events, decisions and counters."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "slotwise_placements",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("snapshot_number", sa.BigInteger),
        sa.Column("snapshot", sa.LargeBinary),
    )
    _create_for_placement(
        "slotwise_events",
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("event", sa.Text, nullable=False),
    )
    _create_for_placement(
        "slotwise_counters",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.BigInteger, nullable=False),
    )
    _create_for_placement(
        "slotwise_decisions",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("page", sa.Text, nullable=False),
        sa.Column("due", sa.Double),
        sa.Column("answered", sa.Boolean, nullable=False),
        sa.Column("slot", sa.Integer),
        sa.Column("learned", sa.Boolean, nullable=False),
        rowid=True,
    )
    op.create_index("slotwise_decisions_by_time", "slotwise_decisions", ["placement", "at"])
    is_open = sa.text("due IS NOT NULL")
    op.create_index(
        "slotwise_decisions_due",
        "slotwise_decisions",
        ["placement", "due"],
        sqlite_where=is_open,
        postgresql_where=is_open,
    )


def _create_for_placement(name: str, *columns: sa.schema.SchemaItem, rowid: bool = False) -> None:
    owner = sa.Column("placement", sa.Text, primary_key=True)
    op.create_table(name, owner, *columns, sqlite_with_rowid=rowid)
