"""Version 2: visitors, tracked events and heads. What version 1 wrote is read as it is."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    _create_heads()
    op.add_column("slotwise_events", sa.Column("checksum", sa.BigInteger))
    _change_decisions()
    op.create_table(
        "slotwise_receipts",
        sa.Column("event_id", sa.Text, primary_key=True),
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.BigInteger, nullable=False),
        sa.Column("until", sa.Double),
        sqlite_with_rowid=False,
    )
    _index("slotwise_receipts", "by_time", ["placement", "until"], "until IS NOT NULL")
    table = op.create_table(
        "slotwise_secrets",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.Text, nullable=False),
    )
    op.bulk_insert(table, [{"name": "visitors", "value": secrets.token_hex(32)}])


def _create_heads() -> None:
    kinds = dict.fromkeys(("last_event", "changes", "pending"), sa.BigInteger)
    op.create_table(
        "slotwise_heads",
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("epoch", sa.BigInteger),
        *(
            sa.Column(name, kinds.get(name, sa.Double), nullable=False, server_default="0")
            for name in (*kinds, "away", "excused_until")
        ),
        sa.Column("alive_at", sa.Double),
        sqlite_with_rowid=False,
    )
    op.execute("DELETE FROM slotwise_placements WHERE snapshot IS NULL")
    op.execute(
        """INSERT INTO slotwise_heads (placement, epoch, last_event, pending)
        SELECT name, 1,
            coalesce(
                (SELECT max(number) FROM slotwise_events WHERE placement = name), snapshot_number
            ),
            (SELECT count(*) FROM slotwise_decisions WHERE placement = name AND NOT learned)
        FROM slotwise_placements"""
    )


def _change_decisions() -> None:
    table = "slotwise_decisions"
    op.add_column(table, sa.Column("digest", sa.BigInteger))
    for name in ("visitor", "follows", "reactions"):
        op.add_column(table, sa.Column(name, sa.Text))
    op.add_column(table, sa.Column("revision", sa.Integer, nullable=False, server_default="0"))
    op.drop_index("slotwise_decisions_by_time", table)
    _index(table, "settled", ["placement", "at"], "due IS NULL")
    _index(table, "by_visitor", ["visitor", "placement", "at"], "visitor IS NOT NULL")
    _index(table, "reloads", ["follows", "placement"], "follows IS NOT NULL")
    if op.get_bind().dialect.name == "postgresql":
        op.drop_constraint(f"{table}_pkey", table)
        op.create_primary_key(f"{table}_pkey", table, ["id", "placement"])


def _index(table: str, name: str, columns: list[str], where: str) -> None:
    some = sa.text(where)
    op.create_index(f"{table}_{name}", table, columns, sqlite_where=some, postgresql_where=some)
