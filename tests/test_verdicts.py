"""Verdicts on made-up curves, whose truth is known."""

import numpy as np
import pytest

from slotwise.experiments import verdicts
from slotwise.experiments.tuner import tuned_confidence
from slotwise.experiments.verdicts import FAILS, FLAT, HOLDS, NOT_TESTED, STRAIGHT, TOO_CLOSE

ROUNDS = np.arange(1, 201) * 50
SHAPES = {"root": 10 * np.sqrt(ROUNDS), "line": 0.2 * ROUNDS, "twin": 0.2 * ROUNDS}
SHAPES |= {"steep, then straight": 900 + 0.05 * ROUNDS, "flat": np.minimum(ROUNDS, 300)}


def trial(seed=0, error_rate=0.001):
    """Example 2 is example 1 at twice the size. The root passes the line at 2,500 visitors."""
    random = np.random.default_rng(seed)
    curves = {
        (example, name): example * shape * random.uniform(0.9, 1.1, (20, 1))
        for example in (1, 2)
        for name, shape in SHAPES.items()
    }
    return verdicts.Trial(curves, ROUNDS, error_rate)


@pytest.mark.parametrize(
    ("test", "verdict"),
    [
        (verdicts.less("root", "line", [1, 2]), HOLDS),
        (verdicts.less("line", "root", [1, 2]), FAILS),
        (verdicts.less("line", "twin", [1]), TOO_CLOSE),
        (verdicts.less("line", "line", [1]), TOO_CLOSE),
        (verdicts.less("root", "line", [1], share=0.4), FAILS),
        (verdicts.bends("root", [1], STRAIGHT), HOLDS),
        (verdicts.bends("flat", [1], STRAIGHT), HOLDS),
        (verdicts.bends("flat", [1], FLAT), HOLDS),
        (verdicts.bends("root", [1], FLAT), NOT_TESTED),
        (verdicts.bends("steep, then straight", [1], STRAIGHT), NOT_TESTED),
        (verdicts.less("root", "line", [2, 3]), NOT_TESTED),
        (verdicts.keeps_rising("steep, then straight", [1], STRAIGHT), HOLDS),
        (verdicts.keeps_rising("root", [1], FLAT), HOLDS),
        (verdicts.keeps_rising("root", [1], STRAIGHT), FAILS),
        (verdicts.lead_widens("root", "line", [(1, 2)]), HOLDS),
        (verdicts.lead_widens("root", "line", [(2, 1)]), FAILS),
        (verdicts.lead_widens("line", "root", [(2, 1)]), FAILS),  # a deficit that shrinks
        (verdicts.overtakes_late("root", "line", [1]), HOLDS),
        (verdicts.overtakes_late("line", "root", [1]), FAILS),
    ],
)
def test_verdicts_follow_the_curves(test, verdict):
    assert test.judge(trial()).verdict == verdict


def test_a_short_horizon_says_nothing_of_a_curves_shape():
    short = verdicts.Trial(trial().regret, ROUNDS // 10, 0.001)
    for policy in ("root", "line"):
        assert verdicts.keeps_rising(policy, [1], STRAIGHT).judge(short).verdict == NOT_TESTED


def test_a_tie_gets_a_verdict_only_as_often_as_the_error_rate():
    tie = verdicts.less("line", "twin", [1])
    wrong = [tie.judge(trial(seed, 0.1)).verdict != TOO_CLOSE for seed in range(400)]
    assert 0.06 < np.mean(wrong) < 0.14


def test_tuning_passes_over_a_confidence_that_now_and_then_locks_on():
    def regret(confidence, runs):
        """Smaller is better, but under 0.01 the fortieth run in forty is lost."""
        locked = (np.arange(runs) % 40 == 39) & (confidence < 0.01)
        return np.where(locked, 2000.0, 100 * confidence**0.3)

    assert tuned_confidence(regret, 200) == 0.01
    assert tuned_confidence(regret, 10) < 0.01
