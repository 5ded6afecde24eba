"""A log's features as the columns of a regression."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from slotwise._arrays import Floats
from slotwise.errors import InputError

if TYPE_CHECKING:  # loading a model must not import Polars
    from slotwise.logs.pages import Pages

MAX_TERMS = 500
MAX_CELLS = 1_000_000_000  # rows × terms


@dataclass(frozen=True)
class Term:
    """(value − centre) / scale; or 1 for a `category`, or where the value is `missing`."""

    feature: str
    category: str | None = None
    missing: bool = False
    centre: float = 0.0
    scale: float = 1.0

    @property
    def label(self) -> str:
        if self.missing:
            return f"{self.feature} is missing"
        return self.feature if self.category is None else f"{self.feature}={self.category}"


def choose_terms(pages: "Pages") -> list[Term]:
    """A category is measured against its feature's most common one."""
    terms = []
    for name, values in pages.features.items():
        if isinstance(values, tuple):
            counts = np.bincount(values[0] + 1, minlength=len(values[1]) + 1)
            own = [Term(name, missing=True), *(Term(name, label) for label in values[1])]
            own = [own[at] for at in np.flatnonzero(counts) if at != counts.argmax()]
        else:
            absent = np.isnan(values)
            known = values[~absent] if absent.any() else values
            varies = len(known) > 0 and known.min() < known.max()
            own = (
                [Term(name, centre=float(known.mean()), scale=float(known.std()))] if varies else []
            )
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


def term_matrix(pages: "Pages", terms: list[Term]) -> Floats:
    matrix = np.empty((len(terms), len(pages.item)))
    for column, term in zip(matrix, terms, strict=True):
        values = pages.features[term.feature]
        if isinstance(values, tuple):
            code = -1 if term.missing else values[1].index_of(term.category)
            column[:] = False if code is None else values[0] == code
        elif term.missing:
            column[:] = np.isnan(values)
        else:
            np.subtract(values, term.centre, out=column)
            column /= term.scale
            column[np.isnan(column)] = 0.0
    return np.ascontiguousarray(matrix.T)
