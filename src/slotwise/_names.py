"""Checks of names and lists of ids, which the client shares with the service."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from slotwise.errors import InputError, quoted

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
VisitorIds = str | Sequence[str] | None


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME_PATTERN, name):
        raise InputError(
            "A placement's name is up to 64 letters, digits and _.-, and starts with a letter or "
            f"a digit. It cannot be {quoted(name)}."
        )
    return name


def id_list(what: str, values: Any) -> Iterable[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list of product ids, not {quoted(values)}.")
    return values
