"""Version 3: rows name their fields and their version. Older rows are read as they are."""

revision = "3"
down_revision = "2"


def upgrade() -> None:
    """No table changes, but an earlier release must refuse a store whose rows it cannot read."""
