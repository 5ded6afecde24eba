"""A log's features as the columns of a regression."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from slotwise._arrays import Bools, Floats
from slotwise.errors import InputError
from slotwise.fitting.fitted import Term
from slotwise.logs.offers import category_lists
from slotwise.logs.pages import Pages
from slotwise.logs.rows import Features, Labelled

_WILD = 0.8  # of the deviation: if less is left without them, a feature's outliers are held in
MAX_TERMS = 500
MAX_CELLS = 1_000_000_000  # rows × terms


def choose_terms(pages: Pages, robust: bool) -> list[Term]:
    terms = []
    for name, values in pages.features.items():
        if isinstance(values, tuple):
            own = _categories(name, values)
        else:
            absent = np.isnan(values)
            known = values[~absent] if absent.any() else values
            varies = len(known) > 0 and known.min() < known.max()
            own = [_number(pages, name, known, robust)] if varies else []
            if 0 < absent.sum() < len(values):
                own.append(Term(name, missing=True))
                what = f"Rows with no {name}, which get a coefficient of their own"
                pages.findings.count(f"missing {name}", absent.sum(), what)
        if not own:
            raise InputError(f"{pages.source}: feature {name!r} is the same in every row.")
        terms += own
        if len(terms) > MAX_TERMS or len(terms) * len(pages.item) > MAX_CELLS:
            raise InputError(
                f"{pages.source}: with {name!r} the features need {len(terms):,} columns. The "
                f"limit is {MAX_TERMS} columns, and {MAX_CELLS:,} rows × columns."
            )
    return terms


def _number(pages: Pages, name: str, known: Floats, robust: bool) -> Term:
    """A few values far beyond all others would leave the rest no effect."""
    low, high = np.quantile(known[:: 1 + len(known) // 200_000], [0.01, 0.99]).tolist()
    bounds = 2 * low - high, 2 * high - low
    held = np.clip(known, *bounds) if robust and low < high else known
    if held.std() > _WILD * known.std():
        return Term(name, centre=float(known.mean()), scale=float(known.std()))
    what = f"Wild values of {name}, which are held within {bounds[0]:.3g} to {bounds[1]:.3g}"
    pages.findings.count(f"wild {name}", (held != known).sum(), what)
    return Term(name, centre=float(held.mean()), scale=float(held.std()), bounds=bounds)


def _categories(name: str, values: Labelled) -> list[Term]:
    """Each stands against the most common; or, where a row may have several, its own absence."""
    codes, labels = values
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)
    lists = category_lists(labels.filter(pl.Series(counts[1:] > 0)).alias(name))
    if lists is None or not (lists.list.len() > 1).any():
        own = [Term(name, missing=True), *(Term(name, label) for label in labels)]
        return [own[at] for at in np.flatnonzero(counts) if at != counts.argmax()]
    each = lists.explode(empty_as_null=False).drop_nulls().unique().sort().head(MAX_TERMS + 1)
    has = np.array([[True] * (len(lists) + 1)] + [[*lists.list.contains(c), False] for c in each])
    # Leave out those that follow from the ones before them, as a parent's name may.
    triangle = np.linalg.qr(
        np.pad(has[:, : len(lists) + (counts[0] > 0)].T * 1.0, ((0, len(has)), (0, 0))), "r"
    )
    return [
        Term(name, c) for c, new in zip(each, np.diag(triangle)[1:], strict=True) if abs(new) > 1e-8
    ]


def kinds_of(terms: list[Term]) -> Mapping[str, bool]:
    """Is each of their features categorical?"""
    kinds = dict.fromkeys((term.feature for term in terms), False)
    return kinds | {term.feature: True for term in terms if term.category is not None}


def term_matrix(features: Features, rows: int, terms: list[Term], spare: int = 0) -> Floats:
    """Rows × terms, with `spare` more columns to be filled in."""
    matrix = np.empty((rows, len(terms) + spare))
    for at, term in enumerate(terms):
        values = features[term.feature]
        if isinstance(values, tuple):
            matrix[:, at] = _has_category(values[1].alias(term.feature), term)[values[0]]
        elif term.missing:
            matrix[:, at] = np.isnan(values)
        else:
            values = np.clip(values, term.bounds[0], term.bounds[1]) if term.bounds else values
            matrix[:, at] = np.nan_to_num((values - term.centre) / term.scale, copy=False)
    return matrix


def _has_category(labels: pl.Series, term: Term) -> Bools:
    """For each label, and last for none."""
    if term.missing:
        return np.append(np.zeros(len(labels), np.bool_), True)
    has, lists = labels == term.category, category_lists(labels)
    if lists is not None:
        has |= lists.list.contains(term.category)
    return np.append(has.to_numpy(), False)
