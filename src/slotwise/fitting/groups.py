"""Position curves for groups of rows, such as devices or star classes."""

from collections.abc import Iterator

import numpy as np

from slotwise._arrays import Bools
from slotwise.errors import InputError
from slotwise.logs.pages import Codes, Pages

MAX_GROUPS = 12


def group_codes(pages: Pages) -> tuple[Codes, list[str]]:
    """Each row's group, and the groups' names. Rows with no value are a group of their own."""
    assert pages.group is not None
    codes, labels = pages.group
    used = np.bincount(codes + 1, minlength=len(labels) + 1) > 0
    if used.sum() > MAX_GROUPS:
        raise InputError(
            f"{pages.source}: column {pages.columns['by']!r} has {used.sum():,} values; "
            f"the limit for position curves is {MAX_GROUPS}."
        )
    names = [name for name, is_used in zip(["(missing)", *labels], used, strict=True) if is_used]
    return (np.cumsum(used, dtype=np.int32) - 1)[codes + 1], names


def group_rows(pages: Pages) -> Iterator[tuple[str, Bools]]:
    if pages.group is not None:
        codes, names = group_codes(pages)
        for code, name in enumerate(names):
            yield name, codes == code
