"""Kinds of claim about regret curves, each judged by intervals over paired runs.

A claim has a part for each example. It holds if every part's interval is on its side, and does not
hold if any is on the other. Anything else is too close to tell, unless the run could not have told.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise._format import amount

HOLDS, FAILS, TOO_CLOSE, NOT_TESTED = "holds", "does not hold", "too close to tell", "not tested"
SUBLINEAR = 0.75  # a power of the horizon, halfway from the theorems' ½ to a straight line
_EARLY = 1_000  # visitors: the paper's initial rounds
LEAST_HORIZON = 10 * _EARLY  # to judge a curve's shape by
_ROUNDING = 1e-9


class Finding(NamedTuple):
    verdict: str
    measured: list[str]
    reason: str

    @property
    def evidence(self) -> str:
        return " ".join([*self.measured, self.reason])


class Pace(NamedTuple):
    """A line for the regret per visitor in the second half, as a share of that before."""

    share: float
    since: float  # of the horizon
    before: str


FLAT = Pace(0.25, 0.0, "the first half")
STRAIGHT = Pace(0.9, 0.25, "the second quarter")  # a steep start must not pass for a bend


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float

    def above(self, line: float) -> bool | None:
        """None if the line is within it."""
        if self.low - _ROUNDING <= line <= self.high + _ROUNDING:
            return None
        return self.estimate > line

    def below(self, line: float) -> bool | None:
        return None if (is_above := self.above(line)) is None else not is_above

    def written(self, number: Callable[[float], str] = amount) -> str:
        return f"{number(self.estimate)} ({number(self.low)} to {number(self.high)})"


@dataclass(frozen=True)
class Trial:
    """Runs with the same number met the same visitors."""

    regret: Mapping[tuple[int, str], Floats]  # by example and policy: runs × checkpoints
    rounds: Ints
    error_rate: float  # of each interval

    def final(self, example: int, policy: str) -> Floats:
        return self.regret[example, policy][:, -1]

    def lead(self, example: int, ours: str, theirs: str, checkpoint: int = -1) -> Floats:
        return (self.regret[example, theirs] - self.regret[example, ours])[:, checkpoint]

    def mean(self, runs: Floats) -> Interval:
        from scipy.stats import t

        mean, error = float(runs.mean()), runs.std(ddof=1) / math.sqrt(len(runs))
        radius = float(t.isf(self.error_rate / 2, len(runs) - 1) * error)
        return Interval(mean, mean - radius, mean + radius)

    def pace(self, example: int, policy: str, since: float) -> Interval:
        """As `Pace` defines it, with the delta method's interval."""
        rounds = np.append(0, self.rounds)
        marks = np.searchsorted(rounds, rounds[-1] * np.array([since, 0.5, 1.0]))
        regret = np.pad(self.regret[example, policy], ((0, 0), (1, 0)))[:, marks]
        before, after = (np.diff(regret) / np.diff(rounds[marks])).T
        if not before.any():
            return Interval(0.0, 0.0, math.inf if after.any() else 0.0)
        share = after.mean() / before.mean()
        return self.mean(share + (after - share * before) / before.mean())

    @property
    def horizon(self) -> str:
        return f"{self.rounds[-1]:,} visitors"


def checkpoints(rounds: Ints) -> Ints:
    """All that a verdict reads: an early one, a quarter of the way, half way and the end."""
    horizon = rounds[-1]
    return np.searchsorted(rounds, [min(_EARLY, horizon / 4), horizon / 4, horizon / 2, horizon])


class Part(NamedTuple):
    where: str
    is_true: bool | None
    measured: str


class Test(NamedTuple):
    examples: Collection[int]
    intervals: int
    measure: Callable[[Trial], Finding]

    def judge(self, trial: Trial) -> Finding:
        if missing := sorted(set(self.examples) - {example for example, _ in trial.regret}):
            return Finding(NOT_TESTED, [], f"This run left out example {missing[0]}.")
        return self.measure(trial)


def less(ours: str, theirs: str, examples: Sequence[int], share: float = 1.0) -> Test:
    """Our regret is below `share` of theirs."""

    def judge(trial: Trial) -> Finding:
        parts = []
        for example in examples:
            own, other = trial.final(example, ours), trial.final(example, theirs)
            lead = trial.mean(share * other - own)
            regrets = f"regret {amount(own.mean())} against {amount(other.mean())}"
            what = "a lead" if share == 1 else f"a lead beyond {1 - share:.0%}"
            parts.append(_part(example, lead.above(0), f"{regrets}, {what} of {lead.written()}"))
        return _finding(parts, f"the lead after {trial.horizon}", "above 0", "below 0")

    return Test(examples, len(examples), judge)


def bends(policy: str, examples: Sequence[int], line: Pace) -> Test:
    """A curve that has not bent yet may still do so, so no horizon can refute this."""

    def judge(trial: Trial) -> Finding:
        finding = _shape(trial, policy, examples, line, is_slower=True)
        return _too_short(finding, "The curve may bend later")

    return Test(examples, len(examples), judge)


def keeps_rising(policy: str, examples: Sequence[int], line: Pace) -> Test:
    return Test(examples, len(examples), lambda trial: _shape(trial, policy, examples, line, False))


def lead_widens(ours: str, theirs: str, steps: Sequence[tuple[int, int]]) -> Test:
    """In each pair of examples, the second has a lead, and a wider one than the first."""

    def judge(trial: Trial) -> Finding:
        parts = []
        for small, large in steps:
            before, after = (trial.lead(example, ours, theirs) for example in (small, large))
            gain = trial.mean(after - before if before.mean() > 0 else after)
            leads = f"the lead goes from {amount(before.mean())} to {amount(after.mean())}"
            where = f"from example {small} to {large}"
            what = ", a gain of" if before.mean() > 0 else ". The gain over having no lead is"
            measured = f"{where.capitalize()}, {leads}{what} {gain.written()}."
            parts.append(Part(where, gain.above(0), measured))
        return _finding(parts, f"the gain after {trial.horizon}", "above 0", "below 0")

    return Test({example for step in steps for example in step}, len(steps), judge)


def overtakes_late(late: str, early: str, examples: Sequence[int]) -> Test:
    def judge(trial: Trial) -> Finding:
        soon = int(checkpoints(trial.rounds)[0])
        starts, ends = [], []
        for example in examples:
            first, last = (trial.mean(trial.lead(example, late, early, at)) for at in (soon, -1))
            starts.append(_part(example, first.below(0), f"an early lead of {first.written()}"))
            ends.append(_part(example, last.above(0), f"a final lead of {last.written()}"))
        what = f"the lead after {trial.rounds[soon]:,} visitors"
        start = _finding(starts, what, "below 0", "above 0")
        end = _finding(ends, f"the lead after {trial.horizon}", "above 0", "below 0")
        end = _too_short(end, "It may pass later")
        verdict = end.verdict if start.verdict == HOLDS else start.verdict
        reasons = [each.reason for each in (start, end) if each.verdict == verdict]
        return Finding(verdict, start.measured + end.measured, " ".join(reasons))

    return Test(examples, 2 * len(examples), judge)


def grows_slowly(trial: Trial, example: int, slopes: Floats, longest: int) -> Finding:
    """`slopes` holds each run's power of the horizon, from the trial's own up to `longest`."""
    slope, span = trial.mean(slopes), f"from {trial.rounds[-1]:,} to {longest:,} visitors"
    measured = f"regret grows as the horizon to the power {slope.written('{:.2f}'.format)}"
    part = _part(example, slope.below(SUBLINEAR), measured)
    sides = f"below {SUBLINEAR}", f"above {SUBLINEAR}"
    return _if_long_enough(trial, _finding([part], f"{span}, the power", *sides))


def _part(example: int, is_true: bool | None, measured: str) -> Part:
    return Part(f"on example {example}", is_true, f"Example {example}: {measured}.")


def _shape(
    trial: Trial, policy: str, examples: Sequence[int], line: Pace, is_slower: bool
) -> Finding:
    parts = []
    for example in examples:
        pace = trial.pace(example, policy, line.since)
        written = pace.written(lambda share: f"{max(share, 0.0):.0%}")
        measured = f"regret grows in the second half at {written} of its pace in {line.before}"
        parts.append(
            _part(example, (pace.below if is_slower else pace.above)(line.share), measured)
        )
    sides = [f"{side} {line.share:.0%} of that in {line.before}" for side in ("below", "above")]
    what = f"over {trial.horizon}, the pace of regret in the second half"
    return _if_long_enough(trial, _finding(parts, what, *sides[:: 1 if is_slower else -1]))


def _if_long_enough(trial: Trial, finding: Finding) -> Finding:
    if trial.rounds[-1] >= LEAST_HORIZON:
        return finding
    reason = f"The shape of a curve takes {LEAST_HORIZON:,} visitors to judge, not {trial.horizon}."
    return Finding(NOT_TESTED, finding.measured, reason)


def _finding(parts: Sequence[Part], what: str, claimed: str, contrary: str) -> Finding:
    measured, what = [part.measured for part in parts], what[0].upper() + what[1:]
    for verdict, state, is_so in ((FAILS, False, "is surely"), (TOO_CLOSE, None, "may be")):
        if places := [part.where for part in parts if part.is_true is state]:
            where = "in each case" if len(places) == len(parts) > 1 else " and ".join(places)
            return Finding(verdict, measured, f"{what} {is_so} {contrary} {where}.")
    return Finding(
        HOLDS, measured, f"{what} is surely {claimed}{' in each case' * (len(parts) > 1)}."
    )


def _too_short(finding: Finding, hope: str) -> Finding:
    if finding.verdict != FAILS:
        return finding
    reason = f"{finding.reason} {hope}, so this horizon is too short to tell."
    return Finding(NOT_TESTED, finding.measured, reason)
