"""Version 3: orders, and rows that name their fields. Older rows are read as they are."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_table(
        "slotwise_parents",
        sa.Column("item", sa.Text, primary_key=True),
        sa.Column("placement", sa.Text, primary_key=True),
        sa.Column("parent", sa.Text),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "slotwise_orders",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("at", sa.Double),
        sa.Column("visitor", sa.Text),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
    )
    op.create_index("slotwise_orders_by_visitor", "slotwise_orders", ["visitor", "at"])
    op.create_index("slotwise_orders_by_time", "slotwise_orders", ["at"])
    op.create_table(
        "slotwise_links",
        sa.Column("visitor", sa.Text, primary_key=True),
        sa.Column("person", sa.Text, nullable=False),
        sa.Column("draw", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("slotwise_links_by_person", "slotwise_links", ["person"])
