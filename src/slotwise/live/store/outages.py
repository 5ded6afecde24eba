"""Windows stand still while the store is away, since no purchase can be reported then."""

import math

from slotwise.live.store.ledger import Head

HEARTBEAT = 1.0  # seconds between a service's writes, while windows are open
SLOW = 1.0  # an exchange that takes longer has kept others waiting
_SILENCE = 5 * HEARTBEAT
_TO_RETRY = 60.0  # at most, for callers to find out that the store is back


class Outages:
    """To a service, which has a heartbeat, a silence is an outage too. A `Ranker` may be idle."""

    def __init__(self, has_heartbeat: bool) -> None:
        self._has_heartbeat, self._since = has_heartbeat, math.inf

    def began(self, at: float) -> None:
        self._since = min(self._since, at)

    def ended(self) -> None:
        self._since = math.inf

    def owed(self, head: Head, now: float, wait: float) -> float:
        """The seconds that open windows should get, beyond what another replica has given them."""
        since = self._since
        if self._has_heartbeat and head.alive_at is not None and now - head.alive_at > _SILENCE:
            since = min(since, head.alive_at)
        length = now - max(since, head.excused_until)
        if length <= 0.0 or not wait or not head.pending:
            return 0.0
        return length + min(length, wait, _TO_RETRY)
