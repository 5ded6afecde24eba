"""The paper's empirical claims, each as a test on a run's curves.

A curve's growth is log₂ of its regret at T over its regret at T/2: 1 is a straight line, ½ a square
root, and 0 flat. "Less" means by more than two standard errors of the paired difference.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from slotwise._arrays import Floats
from slotwise._format import amount
from slotwise.experiments.paper import CONSTANTS, Reproduction

FLAT, LINEAR = 0.3, 0.9

Curves = dict[tuple[int, str], Floats]  # by example and policy


@dataclass(frozen=True)
class Finding:
    holds: bool | None  # None: this run cannot tell
    evidence: str

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "does not hold", None: "inconclusive"}[self.holds]


Test = Callable[[Curves], Finding]


def growth(regret: Floats) -> float:
    mean = regret.mean(axis=0)
    half = mean[(len(mean) - 1) // 2]
    return math.log2(mean[-1] / half) if half > 0 else 0.0


def is_less(ours: Floats, theirs: Floats) -> bool:
    gaps = theirs - ours
    return bool(gaps.mean() > 2 * gaps.std(ddof=1) / math.sqrt(len(gaps)))


def _on_each(cases: list[bool], evidence: str) -> Finding:
    partly = f"true of {sum(cases)} of {len(cases)}: " if any(cases) and not all(cases) else ""
    return Finding(all(cases), partly + evidence)


def less(ours: str, theirs: str, examples: Sequence[int], by: float = 1.0) -> Test:
    def test(curves: Curves) -> Finding:
        finals = [(curves[n, ours][:, -1], curves[n, theirs][:, -1]) for n in examples]
        evidence = "; ".join(f"{amount(a.mean())} against {amount(b.mean())}" for a, b in finals)
        return _on_each([is_less(a * by, b) for a, b in finals], evidence)

    return test


def grows(policies: Sequence[str], examples: Sequence[int], least: float, most: float) -> Test:
    def test(curves: Curves) -> Finding:
        values = [growth(curves[n, policy]) for policy in policies for n in examples]
        evidence = "growth " + ", ".join(f"{value:.2f}" for value in values)
        return _on_each([least <= value < most for value in values], evidence)

    return test


def gap_widens(ours: str, theirs: str, examples: Sequence[int], last_only: bool = False) -> Test:
    def test(curves: Curves) -> Finding:
        gaps = [float((curves[n, theirs] - curves[n, ours])[:, -1].mean()) for n in examples]
        steps = [(gap, gaps[-1]) for gap in gaps[:-1]] if last_only else list(pairwise(gaps))
        holds = all(later > max(earlier, 0.0) for earlier, later in steps)
        return Finding(holds, "gaps " + ", ".join(amount(gap) for gap in gaps))

    return test


def overtakes_late(late: str, early: str, examples: Sequence[int]) -> Test:
    def test(curves: Curves) -> Finding:
        leads = [(curves[n, early] - curves[n, late]).mean(axis=0) for n in examples]
        ends = [(lead[len(lead) // 4], lead[-1]) for lead in leads]
        evidence = "; ".join(f"lead {first:,.0f} at T/4, {last:,.0f} at T" for first, last in ends)
        return Finding(all(first < 0 < last for first, last in ends), evidence)

    return test


_P2MLE, _EP2MLE, _GP2, _ANY = "p2mle-ucb", "e-p2mle-ucb", "gp2-ucb", math.inf
_TLR, _EITLR = "tlr-ucb (reconstruction)", "ei-tlr (reconstruction)"
CLAIMS: list[tuple[str, Test]] = [
    (f"Examples 1–3: p2mle-ucb loses less than {_TLR}.", less(_P2MLE, "tlr-ucb", (1, 2, 3))),
    ("Examples 1–3: p2mle-ucb loses less than a-ucb-v.", less(_P2MLE, "a-ucb-v", (1, 2, 3))),
    ("Examples 1–3: p2mle-ucb's curve flattens.", grows([_P2MLE], (1, 2, 3), 0, FLAT)),
    (
        f"Examples 1–2: {_TLR} passes a-ucb-v, but only late.",
        overtakes_late("tlr-ucb", "a-ucb-v", (1, 2)),
    ),
    (
        f"The lead over {_TLR} is widest on example 3.",
        gap_widens(_P2MLE, "tlr-ucb", (1, 2, 3), last_only=True),
    ),
    (
        f"Example 3: {_TLR} and a-ucb-v keep losing.",
        grows(["tlr-ucb", "a-ucb-v"], (3,), FLAT, _ANY),
    ),
    (f"Examples 1–3: e-p2mle-ucb loses less than {_EITLR}.", less(_EP2MLE, "ei-tlr", (1, 2, 3))),
    (
        f"Examples 1–3: e-p2mle-ucb and {_EITLR} are sublinear.",
        grows([_EP2MLE, "ei-tlr"], (1, 2, 3), 0, LINEAR),
    ),
    ("Examples 4–6: gp2-ucb is sublinear.", grows([_GP2], (4, 5, 6), 0, LINEAR)),
    ("Examples 4–6: a-ucb-gen is close to linear.", grows(["a-ucb-gen"], (4, 5, 6), LINEAR, _ANY)),
    ("Examples 4–6: gp2-ucb loses less than a-ucb-gen.", less(_GP2, "a-ucb-gen", (4, 5, 6))),
    (
        "And substantially less, taken as a fifth.",
        less(_GP2, "a-ucb-gen", (4, 5, 6), by=1.25),
    ),
    ("That gap grows from example 4 to 6.", gap_widens(_GP2, "a-ucb-gen", (4, 5, 6))),
    (f"Examples 7–9: p2mle-ucb loses less than {_TLR}.", less(_P2MLE, "tlr-ucb", (7, 8, 9))),
    ("That gap grows from example 7 to 9.", gap_widens(_P2MLE, "tlr-ucb", (7, 8, 9))),
    ("Examples 7–9: p2mle-ucb's curve flattens.", grows([_P2MLE], (7, 8, 9), 0, FLAT)),
    (f"Examples 7–9: {_TLR} keeps losing.", grows(["tlr-ucb"], (7, 8, 9), FLAT, _ANY)),
    (
        f"Examples 10–12: e-p2mle-ucb loses less than {_EITLR}.",
        less(_EP2MLE, "ei-tlr", (10, 11, 12)),
    ),
    ("That gap grows from example 10 to 12.", gap_widens(_EP2MLE, "ei-tlr", (10, 11, 12))),
    (
        f"Examples 10–12: e-p2mle-ucb and {_EITLR} are sublinear.",
        grows([_EP2MLE, "ei-tlr"], (10, 11, 12), 0, LINEAR),
    ),
]


def judge(result: Reproduction) -> list[tuple[str, dict[str, Finding]]]:
    """Each claim, with a finding for the printed constants and for the tuned ones."""
    curves = {
        constants: {
            (comparison.example, policy): regret
            for comparison in result.comparisons
            for policy, regret in comparison.regret[constants].items()
        }
        for constants in CONSTANTS
    }
    judged = [(claim, {name: test(curves[name]) for name in CONSTANTS}) for claim, test in CLAIMS]
    stars = dict.fromkeys(CONSTANTS, _stars_differ(result))
    return [*judged, ("Figure 1: position effects differ between star classes.", stars)]


def _stars_differ(result: Reproduction) -> Finding:
    """If both classes have one curve, each position's clicks divide between them in one ratio,
    once the rows that each had there are allowed for. Pearson's test of that."""
    from scipy.stats import chi2

    if result.star_counts is None:
        return Finding(None, "needs an Expedia log")
    shown, clicks = result.star_counts
    informative = (shown > 0).all(axis=0) & (clicks.sum(axis=0) > 0)
    shown, clicks = shown[:, informative], clicks[:, informative]
    if informative.sum() < 2 or not clicks.sum(axis=1).all():
        return Finding(None, "too few clicks")
    expected = shown * 1.0
    for _ in range(100):
        expected *= clicks.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
        expected *= clicks.sum(axis=0) / expected.sum(axis=0)
    p_value = float(chi2.sf(np.sum((clicks - expected) ** 2 / expected), informative.sum() - 1))
    return Finding(p_value < 0.05 or None, f"p = {p_value:.2g}, from {clicks.sum():,.0f} clicks")
