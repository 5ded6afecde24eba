"""All that is kept of a visitor's id, and how long a visit lasts."""

import hashlib
import os
from typing import Any, NamedTuple

from slotwise.live.checking import checked_id

VISIT_PAUSE = 30 * 60.0  # seconds without the page, after which a new visit begins
LONGEST_VISIT = 4 * 3600.0  # a page that reloads itself must be learned at some time
KEY_VARIABLE = "SLOTWISE_VISITOR_KEY"


class Visitor(NamedTuple):
    key: str
    draw: float  # from 0 to 1: the holdout takes those below its share


class Visitors:
    def __init__(self, stores_secret: str) -> None:
        secret = os.environ.get(KEY_VARIABLE) or stores_secret
        self._key = hashlib.blake2b(os.fsencode(secret)).digest()

    def named(self, given: Any) -> Visitor:
        """The draw uses no secret, so that placements in different stores agree on it too."""
        name = checked_id("visitor", given).encode()
        draw = int.from_bytes(hashlib.blake2b(name, digest_size=6, person=b"holdout").digest())
        return Visitor(
            hashlib.blake2b(name, digest_size=12, key=self._key).hexdigest(), draw / 2**48
        )
