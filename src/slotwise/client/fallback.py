"""The shop's own order for a request, for when the service gives none."""

from collections.abc import Mapping
from typing import Any

from slotwise._candidates import id_key


def own_order(request: Mapping[str, Any], placements_slots: int | None) -> list[str | None]:
    """It keeps the request's own rules. Those of the catalog are not known here."""
    pins, listed = request["pin"] or {}, request.get("baseline")
    if listed is None:
        given = request["candidates"]
        listed = (
            request.get("available", ()) if given is None else given and given[id_key(tuple(given))]
        )
    barred = {*map(str, request.get("exclude", ())), *pins}
    available = set(map(str, request["available"])) if "available" in request else None
    ids = dict.fromkeys(str(item) for item in listed if item is not None)
    free = [item for item in ids if item not in barred and (available is None or item in available)]
    slots, rest = request["slots"] or placements_slots or len(free) + len(pins), iter(free)
    pinned = {slot: item for item, slot in pins.items()}
    return [pinned.get(slot) or next(rest, None) for slot in range(slots)]
