"""Array types, and the checks that turn a caller's values into them."""

import math
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slotwise._limits import MAX_SLOTS
from slotwise.errors import InputError, quoted

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

EMPTY = -1  # in a layout: no product
NO_PURCHASE = -1  # in compiled code: no chosen slot

LARGEST_VALUE = 1e100  # products and sums of such values stay finite
MAX_PAIRS = 50_000_000

_SHAPES = {1: "a flat list of numbers", 2: "a table with a row per product and a column per slot"}


def non_negative(name: str, values: ArrayLike, dimensions: int) -> Floats:
    """`values` as a contiguous, writable array of finite numbers, none below zero."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be {_SHAPES[dimensions]}: {error}") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must be {_SHAPES[dimensions]}, but has shape {array.shape}.")
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    # As unsigned integers, NaN and negative floats are larger than any valid one: one pass.
    if array.view(np.uint64).max() > _LARGEST_BITS:
        _name_first_fault(name, array)
    # Numba would compile everything a second time for a read-only array.
    return array if array.flags.writeable else array.copy()


_LARGEST_BITS = np.float64(LARGEST_VALUE).view(np.uint64)


def _name_first_fault(name: str, array: Floats) -> None:
    for place in np.argwhere(~((array >= 0) & (array <= LARGEST_VALUE)))[:1]:
        value = array[tuple(place)]
        if math.isnan(value):
            fault = "NaN"
        elif value < 0:
            fault = f"negative ({value:g})"
        else:
            fault = "infinite" if math.isinf(value) else f"above the limit of {LARGEST_VALUE:g}"
        raise InputError(f"{name}{place.tolist()} is {fault}; it must be finite and 0 or more.")


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as an int in the given range. 1e4 counts as whole; True does not."""
    if (
        type(value) is int and value >= least and (most is None or value <= most)
    ):  # the usual case, quickly
        return value
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {quoted(value)}.")
    if most is not None and value > most:
        size = f"{int(value):,}" if value < LARGEST_VALUE else f"above {LARGEST_VALUE:g}"
        raise InputError(f"{name} is {size}; the limit is {most:,}.")
    return int(value)


def real_number(name: str, value: Any, least: float = 0.0, most: float = LARGEST_VALUE) -> float:
    """`value` as a float in the given range."""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        with suppress(OverflowError, ValueError):
            if least <= float(value) <= most:
                return float(value)
    span = f"of at least {least:g}" if most == LARGEST_VALUE else f"from {least:g} to {most:g}"
    raise InputError(f"{name} must be a finite number {span}, not {quoted(value)}.")


def check_size(products: int, slots: int) -> None:
    """Refuse a problem that would not fit in memory, before anything is allocated."""
    whole_number("The number of slots", slots, most=MAX_SLOTS)
    if products * slots > MAX_PAIRS:
        raise InputError(
            f"{products:,} products in {slots:,} slots is past the limit of {MAX_PAIRS:,} pairs."
        )
