"""A request's candidates, as ids, dicts or a table, read into checked columns."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from slotwise._arrays import LARGEST_VALUE
from slotwise.errors import InputError, listing
from slotwise.features import Value, Vocabulary, checked_value
from slotwise.live.settings import checked_id
from slotwise.logs.names import column_for
from slotwise.logs.products import MAX_ID_LENGTH

MAX_CANDIDATES = 20_000
_MOST_KEYS = 500

Table = dict[Any, Sequence[Any]]
_NUMBERS = {float, int}
_AMOUNTS = ("price", "cost", "margin")


@dataclass(slots=True)
class Listed:
    """A value for each candidate in each column that was given, or None where it is missing."""

    ids: Sequence[str]
    columns: dict[str, Any] = field(default_factory=dict)  # amounts, and the category
    features: dict[str, Any] = field(default_factory=dict)
    numeric: dict[str, bool] = field(default_factory=dict)  # for each feature that has a value
    unused: Sequence[Any] = ()  # the keys that were not read

    def only(self, places: Sequence[int]) -> "Listed":
        pick = picker(places)
        columns, features = (
            {name: pick(values) for name, values in part.items()}
            for part in (self.columns, self.features)
        )
        return Listed(pick(self.ids), columns, features, self.numeric, self.unused)


def picker(places: Sequence[int]) -> Callable[[Sequence[Any]], Sequence[Any]]:
    return itemgetter(*places) if len(places) > 1 else lambda values: [values[at] for at in places]


def read_candidates(given: Any, vocabulary: Vocabulary, with_costs: bool) -> Listed:
    table = _as_table(given)
    if not any(map(len, table.values())):
        return Listed([])
    roles, unused = _roles(tuple(table), vocabulary.names, with_costs)
    listed = Listed(_checked_ids(table[roles["item"]]), unused=unused)
    for role, key in roles.items():
        if role in _AMOUNTS:
            listed.columns[role] = _checked_amounts(listed.ids, role, table[key])
        elif role == "category":
            listed.columns[role] = _each(listed.ids, table[key], _checked_category)
    for name in vocabulary.names:
        if name in table:
            _read_feature(listed, name, table[name], vocabulary.numeric.get(name))
    return listed


def _as_table(given: Any) -> Table:
    if hasattr(given, "to_pydict") or hasattr(given, "columns"):
        _check_count(len(given))
        return _columns_of(given)
    if isinstance(given, Mapping):
        if not all(isinstance(c, Sized) and not isinstance(c, str) for c in given.values()):
            given = {"item": given.keys(), "price": given.values()}
        if len(lengths := set(map(len, given.values()))) > 1:
            raise InputError(f"The columns of candidates differ in length: {listing(lengths)}.")
        _check_count(max(lengths, default=0))
        return {key: _as_list(column) for key, column in given.items()}
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"candidates must be ids, dicts or a table, not {repr(given)[:80]}.")
    rows = _as_list(given)
    _check_count(len(rows))
    kinds = set(map(type, rows))
    if kinds != {dict}:
        if not any(issubclass(kind, Mapping) for kind in kinds):
            return {"item": rows}
        keys = tuple(next(row for row in rows if isinstance(row, Mapping)))
        item = _roles(keys, (), False)[0]["item"]
        rows = [dict(row) if isinstance(row, Mapping) else {item: row} for row in rows]
    return _transposed(rows)


def _transposed(rows: list[dict[Any, Any]]) -> Table:
    keys = list(rows[0])
    if len(keys) > 1 and sum(map(len, rows)) == len(keys) * len(rows):
        try:  # the usual case, quickly: all have the same keys
            return dict(zip(keys, zip(*map(itemgetter(*keys), rows), strict=True), strict=True))
        except KeyError:
            pass
    keys = list(dict.fromkeys(key for row in rows for key in row))
    if len(keys) > _MOST_KEYS:
        raise InputError(f"The candidates have more keys than the limit of {_MOST_KEYS}.")
    return {key: [row.get(key) for row in rows] for key in keys or ["item"]}


def _columns_of(frame: Any) -> Table:
    if hasattr(frame, "to_pydict"):  # Arrow
        return dict(frame.to_pydict())
    if hasattr(frame, "isna"):  # pandas, where NaN is what is missing
        frame = frame.astype(object).where(frame.notna(), None)
        return {name: column.tolist() for name, column in frame.items()}
    return {name: frame[name].to_list() for name in frame.columns}


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return list(values[: MAX_CANDIDATES + 1].tolist())
    return values if type(values) is list else list(islice(values, MAX_CANDIDATES + 1))


def _check_count(count: int) -> None:
    if count > MAX_CANDIDATES:
        raise InputError(f"There are more candidates than the limit of {MAX_CANDIDATES:,}.")


@lru_cache(maxsize=64)
def _roles(
    keys: tuple[Any, ...], features: tuple[str, ...], with_costs: bool
) -> tuple[dict[str, str], list[Any]]:
    """The key for each role, by a catalog's usual names; and the keys that have no use."""
    named = [key for key in keys if isinstance(key, str)]
    wanted = ("item", "price", "category", *(("cost", "margin") if with_costs else ()))
    found = {role: column_for("The candidates", named, role) for role in wanted}
    if found["item"] is None:
        raise InputError(f"Each candidate needs the key 'item'. Their keys: {listing(keys)}.")
    roles = {role: key for role, key in found.items() if key is not None}
    return roles, [key for key in keys if key not in roles.values() and key not in features]


def _checked_ids(values: Sequence[Any]) -> Sequence[str]:
    plain = set(map(type, values)) == {str} and all(values) and "".join(values).isprintable()
    if plain and max(map(len, values)) <= MAX_ID_LENGTH:  # the usual case, quickly
        return values
    return [checked_id(f"The id of candidate {at}", item) for at, item in enumerate(values)]


def _are_plain_numbers(values: Sequence[Any]) -> bool:
    """A sum is quick, and shows any NaN or infinity."""
    try:
        return set(map(type, values)) <= _NUMBERS and sum(map(abs, values)) <= LARGEST_VALUE
    except OverflowError:
        return False


def _checked_amounts(ids: Sequence[str], role: str, values: Sequence[Any]) -> Sequence[Any]:
    least = -math.inf if role == "margin" else 0.0
    if _are_plain_numbers(values) and min(values) >= least:
        return values

    def checked(value: Any) -> float:
        number: Any = float(value) if isinstance(value, Decimal) and not value.is_snan() else value
        usable = isinstance(number, Real) and not isinstance(number, bool)
        if not usable or not abs(number) <= LARGEST_VALUE or number < least:
            kind = "a finite number" + " of at least 0" * (least == 0.0)
            raise InputError(f"Its {role} must be {kind}, not {repr(value)[:80]}.")
        return float(number)

    return _each(ids, values, checked)


def _checked_category(value: Any) -> str | None:
    if value == "" or (isinstance(value, float) and math.isnan(value)):
        return None
    whole = isinstance(value, float) and value.is_integer()  # as a column with gaps holds them
    return checked_id("Its category", int(value) if whole else value)


def _read_feature(listed: Listed, name: str, values: Sequence[Any], numeric: bool | None) -> None:
    if numeric is not False and _are_plain_numbers(values):
        listed.features[name], listed.numeric[name] = values, True
        return

    def checked(given: Any) -> Value:
        value = checked_value(name, given)
        if value is not None:
            is_number = not isinstance(value, str)
            if (
                listed.numeric.setdefault(name, is_number if numeric is None else numeric)
                != is_number
            ):
                kind = "text" if is_number else "a number"
                raise InputError(f"Feature {name!r} has been {kind} so far, not {given!r}.")
        return str(value) if isinstance(value, str) else value

    listed.features[name] = _each(listed.ids, values, checked)


def _each(ids: Sequence[str], values: Sequence[Any], check: Callable[[Any], Any]) -> list[Any]:
    checked: list[Any] = []
    try:
        for value in values:
            checked.append(None if value is None else check(value))
    except InputError as error:
        raise InputError(f"Candidate {ids[len(checked)]!r}: {error}") from None
    return checked
