"""By which a model knows the pages that it was fitted to, and nothing else about them.

A page's is 64 bits: 48 from its id and layout, and 16 from what was chosen.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools
from slotwise.logs.pages import Pages
from slotwise.logs.values import as_whole_numbers

Words = NDArray[np.uint64]
_OUTCOME = np.uint64(0xFFFF)


def fingerprints(pages: Pages) -> Words | None:
    if pages.ids is None:
        return None
    numbers = as_whole_numbers(pages.ids)
    ids = _hashed(pages.ids) if numbers.has_nulls() else _mixed(numbers.to_numpy())
    items, chosen = _hashed(pages.items), np.flatnonzero(pages.chosen)
    placed = items[pages.item]
    placed *= (_mixed(np.array(pages.positions)) | np.uint64(1))[pages.slot]
    outcomes = np.zeros(len(pages), np.uint64)
    np.add.at(outcomes, pages.page_of(chosen), items[pages.item[chosen]])
    layouts = _mixed(ids + np.add.reduceat(placed, pages.starts[:-1]))
    return np.asarray(layouts & ~_OUTCOME | outcomes & _OUTCOME)


def among(pages: Pages, known: Words) -> Bools:
    """Which pages are among the known ones. Two logs that number their pages alike may share ids
    and layouts by chance, but then what was chosen seldom agrees."""
    own, known = np.asarray(fingerprints(pages)), np.sort(known)
    nearest = known[np.minimum(np.searchsorted(known, own & ~_OUTCOME), len(known) - 1)]
    same: Bools = (nearest ^ own) <= _OUTCOME
    telling = same & ((nearest | own) & _OUTCOME > 0)
    by_chance = (nearest == own)[telling].sum() < 0.5 * telling.sum()
    return np.zeros_like(same) if by_chance else same


def _hashed(texts: Iterable[str]) -> Words:
    return _mixed(np.fromiter((zlib.crc32(text.encode()) for text in texts), np.uint64))


def _mixed(numbers: NDArray[Any]) -> Words:
    """SplitMix64's output function (Steele, Lea and Flood, 2014)."""
    words = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(words ^ words >> np.uint64(31))
