"""Chooses a UCB policy's `confidence` for one market."""

from collections.abc import Callable

import numpy as np

from slotwise._arrays import Floats

CONFIDENCES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003, 0.0001)
FIRST_RUNS = 6


def tuned_confidence(regret: Callable[[float, int], Floats], runs: int) -> float:
    """`regret(confidence, runs)` is each run's, and runs with one number meet the same visitors.

    Too small a value now and then locks onto a wrong layout, and a few runs will miss that. So the
    best over a few runs is run many times, and so is each larger one that might still beat it.
    """
    first = [regret(value, min(runs, FIRST_RUNS)).mean() for value in CONFIDENCES]
    start, means = int(np.argmin(first)), dict[float, float]()
    for place in range(start, -1, -1):
        if len(means) >= 2 and first[place] >= min(means.values()):
            break
        means[CONFIDENCES[place]] = regret(CONFIDENCES[place], runs).mean()
    return min(means, key=lambda value: (means[value], -value))
