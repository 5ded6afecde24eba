"""The running mean and variance of each of X columns, which one wild number moves little."""

import math
from typing import NamedTuple

from slotwise._arrays import Floats
from slotwise.compiled import kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.fields import learned
from slotwise.policies.auto.numerics import clipped

FIRST_VALUES = 32  # the axis V


class Scales(NamedTuple):
    values: Floats = learned("X")  # how many were counted
    mean: Floats = learned("X")
    variance: Floats = learned("X")
    first_values: Floats = learned("XV")  # sorted


@kernel
def count_value(scales: Scales, column: int, value: float, is_number: bool) -> None:
    scales.values[column] += 1.0
    count, variance = scales.values[column], scales.variance[column]
    if is_number and count <= FIRST_VALUES:
        _start(scales, column, value)
        return
    away = value - scales.mean[column]
    if is_number and variance > 0.0:
        away = clipped(away, 2.0 * tuning.LARGEST_DEVIATION * math.sqrt(variance))
    scales.mean[column] += away / count
    scales.variance[column] += ((1.0 - 1.0 / count) * away * away - variance) / count


@kernel
def _start(scales: Scales, column: int, value: float) -> None:
    """The moments of the first values, each held within a few interquartile ranges of the rest."""
    values = scales.first_values[column, : int(scales.values[column])]
    place = len(values) - 1
    while place > 0 and values[place - 1] > value:
        values[place] = values[place - 1]
        place -= 1
    values[place] = value
    low, high = values[len(values) // 4], values[-1 - len(values) // 4]
    slack = tuning.LARGEST_DEVIATION * (high - low) if high > low else math.inf
    mean, square = 0.0, 0.0
    for seen in values:
        away = clipped(seen - low, slack)
        mean, square = mean + away / len(values), square + away * away / len(values)
    scales.mean[column], scales.variance[column] = low + mean, max(square - mean * mean, 0.0)
