"""Kinds of claim about regret curves, each judged by intervals over paired runs.

A claim has a part for each example. It holds if every part's interval is on its side, and does not
hold if any is on the other. Anything else is too close to tell.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise._format import amount

HOLDS, FAILS, TOO_CLOSE = VERDICTS = ("holds", "does not hold", "too close to tell")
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


class Part(NamedTuple):
    where: str
    is_true: bool | None
    measured: str


class Test(NamedTuple):
    intervals: int
    judge: Callable[[Trial], Finding]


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

    return Test(len(examples), judge)


def bends(policy: str, examples: Sequence[int], line: Pace) -> Test:
    """A curve that has not bent yet may still do so, so no horizon can refute this."""

    def judge(trial: Trial) -> Finding:
        finding = _shape(trial, policy, examples, line, is_slower=True)
        return _too_short(finding, "The curve may bend later")

    return Test(len(examples), judge)


def keeps_rising(policy: str, examples: Sequence[int], line: Pace) -> Test:
    return Test(len(examples), lambda trial: _shape(trial, policy, examples, line, is_slower=False))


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

    return Test(len(steps), judge)


def overtakes_late(late: str, early: str, examples: Sequence[int]) -> Test:
    def judge(trial: Trial) -> Finding:
        soon = int(np.searchsorted(trial.rounds, min(_EARLY, trial.rounds[-1] / 4)))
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

    return Test(2 * len(examples), judge)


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
    finding = _finding(parts, what, *sides[:: 1 if is_slower else -1])
    if trial.rounds[-1] >= LEAST_HORIZON:
        return finding
    reason = f"The shape of a curve takes {LEAST_HORIZON:,} visitors to judge, not {trial.horizon}."
    return Finding(TOO_CLOSE, finding.measured, reason)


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
    return Finding(TOO_CLOSE, finding.measured, reason)
