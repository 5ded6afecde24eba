"""Were a log's positions shuffled, and with what chance did each item get each one?

Two kinds of log can tell: one whose pages are all shuffled, and one in which each page is either
shuffled or in its usual order. A row's *place* is its rank on its page, from 0.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from slotwise._arrays import Floats, Ints
from slotwise.errors import InputError
from slotwise.logs.pages import Pages
from slotwise.logs.prices import Codes

_RARE = 1e-5  # the chance that one test accuses a log that was shuffled
_LEAST_REPEATS = 100  # rows of items that come more than once, to see whether they move
_LEAST_MOVES = 3.0  # from a usual place to each other one, on average
_SLIGHT = 0.25  # a correlation with the place, in a log that says it was shuffled
_MOST_PAIRS = 50_000_000
_ROWS_TO_LOOK_AT = 500_000
_REMEDY = "Show a random order to some visitors, or keep only such pages with --where."


class CannotTellError(InputError):
    def __init__(self, source: str, cause: str) -> None:
        super().__init__(f"{source} cannot tell what another order would earn, since {cause}")
        self.cause = cause


@dataclass
class Places:
    """For each row."""

    page: Ints
    size: Ints  # of its page
    place: Ints

    @classmethod
    def of(cls, starts: Ints) -> "Places":
        sizes = np.diff(starts)
        page = np.repeat(np.arange(len(sizes)), sizes)
        return cls(page, sizes[page], np.arange(starts[-1]) - starts[page])

    def ranked_by(self, scores: Floats) -> tuple[Ints, Ints]:
        """Each row's first place by the scores, highest first, and how many rows tie with it."""
        levels = np.unique(-scores, return_inverse=True)[1]  # NaN comes last
        keys = self.page * len(levels) + levels
        order = np.argsort(keys)
        is_new = np.append(True, np.diff(keys[order]) != 0)
        block, (first, ties) = np.cumsum(is_new) - 1, np.empty((2, len(order)), np.int64)
        first[order], ties[order] = self.place[is_new][block], np.bincount(block)[block]
        return first, ties


def have_usual_places(pages: Pages) -> bool:
    """Do some items tend to stand higher on their pages than others?"""
    if pages.ids is None:  # a row is then one impression, or the total of many
        weight = np.ones(len(pages.slot)) if pages.weight is None else pages.weight
        away = pages.slot - np.average(pages.slot, weights=weight)
        return _items_differ(pages.item, away * weight, away**2 * weight)
    count = np.searchsorted(pages.starts, _ROWS_TO_LOOK_AT) + 1
    places = Places.of(pages.starts[:count])
    away = (places.place + 0.5) / places.size - 0.5
    return _items_differ(pages.item[: len(away)], away, away**2)


def chances(pages: Pages, places: Places, scores: Floats) -> tuple[Floats, list[str]]:
    """The chance that each row had of its place, and what that rests on."""
    shown = np.bincount(pages.item)
    if not pages.vouched and shown[shown > 1].sum() < _LEAST_REPEATS:
        raise CannotTellError(
            pages.source, "too few of its products come twice to show that they were shuffled."
        )
    witnesses = {"the order to be judged": scores, "their price": pages.price}
    columns = pages.scores | pages.features
    witnesses |= {repr(n): v for n, v in columns.items() if not isinstance(v, tuple)}
    ranks = {}
    for name, values in witnesses.items():
        if values is not None:
            first, ties = places.ranked_by(values)
            ranks[name] = (first + ties / 2) / places.size
    fault = _dependence(pages.item, places, places.size, ranks)
    if fault is None:
        return 1.0 / places.size, []
    if pages.vouched and not _dependence(pages.item, places, places.size, ranks, _SLIGHT):
        doubt = f"The log says that these pages were shuffled, but to a degree {fault}."
        return 1.0 / places.size, [f"{doubt} The gain may be off by more than its interval."]
    for usual in _usual_places(pages, places):
        group = np.unique(places.size * (places.size.max() + 1) + usual, return_inverse=True)[1]
        if _moves_evenly(places, usual) and not _dependence(pages.item, places, group, ranks):
            cell = np.unique(group * places.size.max() + places.place, return_inverse=True)[1]
            shuffled = (usual != places.place).sum() / (1.0 - 1.0 / places.size).sum()
            note = f"About {min(shuffled, 1.0):.0%} of the pages were shuffled, and the gain holds "
            note += "if their visitors were picked at random."
            return np.bincount(cell)[cell] / np.bincount(group)[group], [note]
    raise CannotTellError(pages.source, f"its positions were not shuffled: {fault}. {_REMEDY}")


def _dependence(
    item: Codes, places: Places, group: Ints, ranks: Mapping[str, Floats], allowed: float = 0.0
) -> str | None:
    """What a row's place depends on, among the rows of one group, in words.

    A correlation up to `allowed` is passed over.
    """

    def centred(values: Floats) -> Floats:
        means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
        return np.asarray(values - means[group])

    away = centred(places.place / places.size)
    if _items_differ(item, away, away**2):
        return "products keep to their own places"
    for name, rank in ranks.items():
        by_page = np.bincount(places.page, away * (rank := centred(rank)))
        slight = allowed**2 * (away**2).sum() * (rank**2).sum()
        if by_page.sum() ** 2 > max(chdtri(1, _RARE) * (by_page**2).sum(), slight, 1e-9):
            return f"they follow {name}"
    return None


def _items_differ(item: Codes, away: Floats, squares: Floats) -> bool:
    """A chi-squared test that each item's rows are as often above their mean place as below."""
    sums, variances = np.bincount(item, away), np.bincount(item, squares)
    telling = (np.bincount(item) > 1) & (variances > 1e-12)
    count = telling.sum()
    limit = chdtri(count, _RARE) * (1.0 + 1.0 / count) if count else 0.0
    return bool((sums[telling] ** 2 / variances[telling]).sum() > limit)


def _moves_evenly(places: Places, usual: Ints) -> bool:
    """Does a row that leaves its usual place go to each other one equally often?"""
    moved, scatter, cells, covered = usual != places.place, 0.0, 0, 0
    for size in np.unique(places.size[moved]).tolist():
        own = places.size == size
        counts = np.unique((usual * size + places.place)[own & moved], return_counts=True)[1]
        others = size * (size - 1)
        if (mean := counts.sum() / others) >= _LEAST_MOVES:
            scatter += (counts @ counts - others * mean**2) / mean
            cells, covered = cells + others, covered + own.sum()
    return bool(covered >= 0.98 * (places.size > 1).sum() and scatter < 1.5 * chdtri(cells, _RARE))


def _usual_places(pages: Pages, places: Places) -> Iterator[Ints]:
    """Guesses at each row's place in the site's own order."""
    guesses: list[Callable[[Pages, Places], Floats]] = [_on_the_same_list]
    if places.size.sum() <= 2 * _MOST_PAIRS:
        guesses.append(_against_its_neighbours)
    for guess in guesses:
        yield places.ranked_by(guess(pages, places))[0]


def _on_the_same_list(pages: Pages, places: Places) -> Floats:
    """Minus its mean place over the pages that hold just the same items."""
    marks = np.random.RandomState(0).randint(0, 2**52, len(pages.items))
    lists = np.unique(np.add.reduceat(marks[pages.item], pages.starts[:-1]), return_inverse=True)[1]
    own = np.unique(lists[places.page] * len(pages.items) + pages.item, return_inverse=True)[1]
    return -(np.bincount(own, places.place) / np.bincount(own))[own]


def _against_its_neighbours(pages: Pages, places: Places) -> Floats:
    """How many of its page's items it usually comes before."""
    gaps = range(1, places.size.max())
    above = [np.flatnonzero(places.place + gap < places.size) for gap in gaps]
    upper = np.concatenate(above)
    lower = np.concatenate([rows + gap for rows, gap in zip(above, gaps, strict=True)])
    one, other = pages.item[upper].astype(np.int64), pages.item[lower].astype(np.int64)
    keys = np.minimum(one, other) * len(pages.items) + np.maximum(one, other)
    pair = np.unique(keys, return_inverse=True)[1]
    is_usual = (np.bincount(pair, np.sign(other - one))[pair] > 0) == (one < other)
    return np.bincount(np.where(is_usual, upper, lower), minlength=len(pages.item)).astype(float)
