"""The shop's own order for a request, for when the service gives none."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

from slotwise.errors import InputError, quoted
from slotwise.logs.names import column_for

_MOST = 20_001  # one more than the service takes


def plain_candidates(given: Any) -> list[Any] | None:
    """Ids or dicts, from those or from a table."""
    if given is None:
        return None
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):  # a lazy table
        given = given.head(_MOST).collect()
    for method, arguments in (("to_dicts", ()), ("to_pylist", ()), ("to_dict", ("records",))):
        if hasattr(given, method) and (hasattr(given, "columns") or method == "to_pylist"):
            return list(getattr(given, method)(*arguments))
    if isinstance(given, Mapping):
        if not all(isinstance(v, Iterable) and not isinstance(v, str) for v in given.values()):
            if "item" in given and "price" in given:
                raise InputError("candidates is one product. Put it in a list.")
            return [{"item": item, "price": price} for item, price in given.items()]
        try:
            return [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
        except ValueError:
            raise InputError("The candidates' columns differ in length.") from None
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"candidates must be a list or a table, not {quoted(given)}.")
    return list(islice(given, _MOST))


def own_order(request: Mapping[str, Any], placements_slots: int | None) -> list[str | None]:
    """It keeps the request's own rules. Those of the catalog are not known here."""
    pins, listed = request["pin"] or {}, request.get("baseline")
    if listed is None:
        given = request["candidates"]
        listed = request.get("available", ()) if given is None else map(_id_of, given)
    barred = {*map(str, request.get("exclude", ())), *pins}
    available = set(map(str, request["available"])) if "available" in request else None
    ids = dict.fromkeys(str(item) for item in listed if item is not None)
    free = [item for item in ids if item not in barred and (available is None or item in available)]
    slots, rest = request["slots"] or placements_slots or len(free) + len(pins), iter(free)
    pinned = {slot: item for item, slot in pins.items()}
    return [pinned.get(slot) or next(rest, None) for slot in range(slots)]


def _id_of(candidate: Any) -> Any:
    if not isinstance(candidate, Mapping):
        return candidate
    return candidate.get(_id_key(tuple(candidate)))


@lru_cache(maxsize=64)  # the budget has run out already
def _id_key(keys: tuple[Any, ...]) -> str | None:
    return column_for("The candidates", list(map(str, keys)), "item")
