"""Version 2: decisions, events and snapshots may hold candidates.

The tables are the same, and what version 1 wrote is read as it is. The new number keeps an older
slotwise from opening a store that it would misread.
"""

revision = "2"
down_revision = "1"


def upgrade() -> None:
    pass
