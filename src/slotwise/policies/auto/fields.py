"""A record declares each of its arrays once, and all that is done to whole states follows.

An array has a letter for each axis, or none if it holds one number:

    N  products, and a last row for one with no number    F  features
    K  slots                                              D  the candidates' columns, among F
    S  slots and features                                 C  the context's columns
    M  the candidates of one request                      Q  pairs of a query and a product
    H  speeds of drift                                    a digit stands for itself
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel

Arrays = dict[str, NDArray[Any]]


class Field(NamedTuple):
    axes: str
    role: Literal["evidence", "drifting", "learned", "derived"]
    start: Any  # its type is the array's


class _Part(NamedTuple):
    record: Any
    axes: dict[str, str]


def evidence(axes: str = "") -> Any:
    """A sum over lessons. It is saved, and fades with age."""
    return Field(axes, "evidence", 0.0)


def drifting(axes: str = "") -> Any:
    """Evidence about what sells, which also fades as fast as that is found to change."""
    return Field(axes, "drifting", 0.0)


def learned(axes: str = "", start: Any = 0.0) -> Any:
    """It is saved, and does not fade."""
    return Field(axes, "learned", start)


def derived(axes: str = "", start: Any = 0.0) -> Any:
    """It follows from the rest, or is room to work in, and so is not saved."""
    return Field(axes, "derived", start)


def part(record: type, **axes: str) -> Any:
    """A record within a record, in which these letters stand for others."""
    return _Part(record, axes)


@cache
def table(record: type) -> list[tuple[str, Field]]:
    """Each array within the record, by its path."""
    return list(_fields(record, {}))


def _fields(record: Any, axes: dict[str, str]) -> Iterator[tuple[str, Field]]:
    for name, declared in record._field_defaults.items():
        if isinstance(declared, Field):
            yield name, declared._replace(axes=declared.axes.translate(str.maketrans(axes)))
        else:
            renamed = {old: axes.get(new, new) for old, new in declared.axes.items()}
            inner = _fields(declared.record, axes | renamed)
            yield from ((f"{name}.{path}", field) for path, field in inner)


def allocate(record: Any, sizes: Mapping[str, int], **values: Any) -> Any:
    """`values` are for the fields that declare nothing."""
    for name, declared in record._field_defaults.items():
        if isinstance(declared, _Part):
            renamed = {old: _size(new, sizes) for old, new in declared.axes.items()}
            values[name] = allocate(declared.record, {**sizes, **renamed})
            continue
        # Zeros take no memory until they are written, and most of a large catalog never is.
        shape = [_size(axis, sizes) for axis in declared.axes or "1"]
        values[name] = np.zeros(shape, type(declared.start))
        if declared.start:
            values[name].fill(declared.start)
    return record(**values)


def pack(state: Any, products: Ints) -> Arrays:
    """All that is saved, with the rows of these products alone."""
    return {
        path: array[products] if field.axes.startswith("N") else array
        for path, field, array in _arrays(state)
        if field.role != "derived"
    }


def unpack(arrays: Mapping[str, NDArray[Any]], state: Any, places: Mapping[str, Ints]) -> None:
    """Write packed arrays into a new state. What they lack stays as it starts.

    `places` says, by axis, where each packed position goes, with −1 for one that is dropped.
    """
    for path, field, array in _arrays(state):
        if path in arrays:
            axes = zip(field.axes or "1", arrays[path].shape, strict=True)
            to = [places.get(axis, np.arange(size)) for axis, size in axes]
            kept = arrays[path][np.ix_(*(each >= 0 for each in to))]
            array[np.ix_(*(each[each >= 0] for each in to))] = kept


def erase(state: Any, product: int) -> None:
    for _, field, array in _arrays(state):
        if field.axes.startswith("N"):
            array[product] = field.start


class Fading(NamedTuple):
    """Views of a state's evidence, as tables that a kernel can loop over."""

    by_product: tuple[Floats, ...]
    others: tuple[Floats, ...]


def fading_of(state: Any, *roles: str, within: Callable[[str], bool] = bool) -> Fading:
    """Of the fields with these roles, whose paths are `within`."""
    by_product, others = [], []
    for path, field, array in _arrays(state):
        if field.role in roles and within(path) and field.axes.startswith("N"):
            by_product.append(array.reshape(len(array), array.size // len(array)))
        elif field.role in roles and within(path):
            others.append(array.reshape(array.size))
    return Fading(tuple(by_product), tuple(others))


@kernel
def fade(fading: Fading, known: Ints, kept: float) -> None:
    """Keep this share of all evidence. Only the `known` products have any."""
    for rows in fading.by_product:
        for item in known:
            _scale(rows[item], kept)
    for values in fading.others:
        _scale(values, kept)


@inlined_kernel
def _scale(values: Floats, factor: float) -> None:
    for at, value in enumerate(values):
        values[at] = value * factor if abs(value) > 1e-100 else 0.0  # denormals are slow


def _arrays(state: Any) -> Iterator[tuple[str, Field, NDArray[Any]]]:
    return ((path, field, attrgetter(path)(state)) for path, field in table(state.__class__))


def _size(axis: str, sizes: Mapping[str, int]) -> int:
    return int(axis) if axis.isdigit() else sizes[axis]
