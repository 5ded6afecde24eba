"""Version 2: candidates, visitors and tracked events. What version 1 wrote is read as it is."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("slotwise_decisions", sa.Column("digest", sa.BigInteger))
    for name in ("visitor", "follows", "reactions"):
        op.add_column("slotwise_decisions", sa.Column(name, sa.Text))
    for name, columns in (("by_visitor", ["visitor", "at"]), ("reloads", ["follows"])):
        is_set = sa.text(f"{columns[0]} IS NOT NULL")
        op.create_index(
            f"slotwise_decisions_{name}",
            "slotwise_decisions",
            ["placement", *columns],
            sqlite_where=is_set,
            postgresql_where=is_set,
        )
    op.create_table(
        "slotwise_receipts",
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("event_id", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.BigInteger, nullable=False),
        sa.Column("until", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("slotwise_receipts_by_time", "slotwise_receipts", ["placement", "until"])
    table = op.create_table(
        "slotwise_secrets",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.Text, nullable=False),
    )
    op.bulk_insert(table, [{"name": "visitors", "value": secrets.token_hex(32)}])
