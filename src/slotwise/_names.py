"""Checks of names, queries and lists of ids, which the client shares with the service."""

import re
from collections.abc import Iterable, Sequence
from typing import Any
from unicodedata import category, normalize

from slotwise.errors import InputError, quoted

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
MAX_QUERY_LENGTH = 200
_UNSEEN = ("Cc", "Cf", "Cs")  # Unicode's controls, formatting marks and lone surrogates
_BETWEEN_LABELS = re.compile(" ?[,;|>] ?")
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


def whole_id(text: str) -> str:
    """7.0 as 7. A column of whole numbers that had a gap is often saved so."""
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def folded_query(query: str) -> str | None:
    """A long one is cut, and a blank is none."""
    text = query[: 10 * MAX_QUERY_LENGTH]
    if not (text.isascii() and text.isprintable()):
        text = normalize("NFKC", normalize("NFKC", text).casefold())
        text = "".join(each for each in text if each.isspace() or category(each) not in _UNSEEN)
    return " ".join(text.lower().split())[:MAX_QUERY_LENGTH].strip() or None


def folded_label(value: Any) -> str | None:
    """A cell, as a rule compares it: 7 and 7.0 are the same, and so are Acme and ACME."""
    is_whole = isinstance(value, float) and value.is_integer()
    return None if value is None else folded_query(str(int(value) if is_whole else value))


def folded_labels(cell: Any) -> set[str]:
    """All that a rule may find in a cell: itself, and each member of a list, or level of a path."""
    cells = cell if isinstance(cell, list | tuple) else [cell]
    labels = list(filter(None, map(folded_label, cells)))
    return {*labels, *(part for label in labels for part in _BETWEEN_LABELS.split(label))}
