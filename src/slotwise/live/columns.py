"""Candidates' features, which come a column at a time, as the learner's columns of numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from slotwise._arrays import Floats
from slotwise.features import Value, Vocabulary
from slotwise.policies.requests import NO_COLUMNS, write_usual_values

Features = Mapping[str, Sequence[Value]]


def learn_columns(vocabulary: Vocabulary, features: Features) -> bool:
    """Make columns for what is new. Returns whether there was any."""
    before = len(vocabulary.columns)
    for name, values in features.items():
        if (name, None) not in vocabulary.columns:
            for value in dict.fromkeys(values):
                if value is not None:
                    vocabulary.learn({name: value})
    return len(vocabulary.columns) > before


def numbers_and_means(
    features: Features, numeric: Sequence[str]
) -> tuple[Floats, dict[str, float]]:
    numbers, means = numbers_of(features, numeric), np.zeros(len(numeric))
    write_usual_values(numbers, means)
    return numbers, dict(zip(numeric, means.tolist(), strict=True))


def numbers_of(features: Features, numeric: Sequence[str]) -> Floats:
    """Features × candidates, with NaN for what is missing."""
    return np.array([features[name] for name in numeric], np.float64) if numeric else NO_COLUMNS


def encoded(
    vocabulary: Vocabulary, features: Features, numbers: Floats, means: Mapping[str, float]
) -> Floats:
    """Candidates × columns. A number is taken less its request's mean, and is 0 if it is missing.

    An engine's scores mean little across requests, and only differences can change an order.
    """
    if not features or not vocabulary.columns:
        return NO_COLUMNS
    table = np.zeros((len(next(iter(features.values()))), len(vocabulary.columns) + 1))
    if means:
        centres = np.array(list(means.values()))[:, None]
        away = numbers - centres
        columns = [vocabulary.columns.get((name, None), -1) for name in means]
        table.T[columns] = np.where(np.abs(away) > 1e-12 * np.abs(centres), away, 0.0)
    for name in features.keys() - means.keys():
        labels = (value if isinstance(value, str) else "" for value in features[name])
        columns = [vocabulary.columns.get((name, label), -1) for label in labels]
        table[np.arange(len(table)), columns] = 1.0
    return np.ascontiguousarray(table[:, :-1])  # the last took all that has no column yet
