"""The paper's empirical claims, and a verdict on each from a reproduction."""

from typing import NamedTuple

import numpy as np

from slotwise.experiments.comparisons import CONTROL, READINGS, Comparison
from slotwise.experiments.growth import FIXED_MARKETS
from slotwise.experiments.paper import Reproduction
from slotwise.experiments.verdicts import (
    FLAT,
    HOLDS,
    NOT_TESTED,
    STRAIGHT,
    TOO_CLOSE,
    Finding,
    Test,
    Trial,
    bends,
    grows_slowly,
    keeps_rising,
    lead_widens,
    less,
    overtakes_late,
)

OWN, STAND_IN = "the paper alone", "stand-in markets"
UNPRINTED = "a baseline's unprinted constant"
RECONSTRUCTED = "a reconstructed baseline's unprinted constants"
EVERY = "every reading"
_P2MLE, _EP2MLE, _GP2, _TLR, _EITLR = "p2mle-ucb", "e-p2mle-ucb", "gp2-ucb", "tlr-ucb", "ei-tlr"
_AUCBV, _AUCBGEN = "a-ucb-v", "a-ucb-gen"


class Claim(NamedTuple):
    section: str
    words: str
    test: Test

    def rests_on(self, has_log: bool) -> str:
        grounds = []
        if _TLR in self.words or _EITLR in self.words:
            grounds.append(RECONSTRUCTED)
        elif _AUCBV in self.words or _AUCBGEN in self.words:
            grounds.append(UNPRINTED)
        if self.section.startswith("6.") and not has_log:
            grounds.append(STAND_IN)
        return " and ".join(grounds) or OWN


class Judged(NamedTuple):
    section: str
    words: str
    rests_on: str
    findings: dict[str, Finding]  # by reading

    @property
    def distinct(self) -> dict[str, Finding]:
        """The findings, as one if the constants play no part in them."""
        first, *others = self.findings.values()
        return {EVERY: first} if all(other == first for other in others) else self.findings

    @property
    def in_full(self) -> str:
        apart = "" if self.rests_on == OWN else f" Set apart: it rests on {self.rests_on}."
        return f"Section {self.section}: {self.words}{apart}"


class Pairing(NamedTuple):
    """One of the paper's policies against one baseline, on one example."""

    comparison: Comparison
    baseline: str
    regret: dict[str, tuple[float, float]]  # by reading: the policy's and the baseline's
    findings: dict[str, Finding]  # by reading: does the policy lose less?


def _on(examples: tuple[int, ...], words: str) -> str:
    if len(examples) == 1:
        return f"On example {examples[0]}, {words}."
    link = "and" if len(examples) == 2 else "to"
    return f"On examples {examples[0]} {link} {examples[-1]}, {words}."


def _loses_less(section: str, ours: str, theirs: str, *examples: int) -> Claim:
    words = _on(examples, f"{ours} loses less revenue than {theirs}")
    return Claim(section, words, less(ours, theirs, examples))


def _flattens(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} flattens")
    return Claim(section, words, bends(policy, examples, FLAT))


def _sublinear(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} grows more slowly than a straight line")
    return Claim(section, words, bends(policy, examples, STRAIGHT))


def _keeps_losing(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} keeps growing throughout")
    return Claim(section, words, keeps_rising(policy, examples, FLAT))


def _widens(section: str, ours: str, theirs: str, first: int) -> Claim:
    words = f"From example {first} to {first + 2}, the lead of {ours} over {theirs} widens."
    steps = [(first, first + 1), (first + 1, first + 2)]
    return Claim(section, words, lead_widens(ours, theirs, steps))


CLAIMS = [
    _loses_less("5.1", _P2MLE, _AUCBV, 1, 2, 3),
    _loses_less("5.1", _P2MLE, _TLR, 1, 2, 3),
    _flattens("5.1", _P2MLE, 1, 2, 3),
    Claim(
        "5.1",
        _on((1, 2), f"{_TLR} gets ahead of {_AUCBV}, but only after many visitors"),
        overtakes_late(_TLR, _AUCBV, (1, 2)),
    ),
    Claim(
        "5.1",
        f"The lead of {_P2MLE} over {_TLR} is wider on example 3 than on examples 1 and 2.",
        lead_widens(_P2MLE, _TLR, [(1, 3), (2, 3)]),
    ),
    _keeps_losing("5.1", _AUCBV, 3),
    _keeps_losing("5.1", _TLR, 3),
    _loses_less("5.2", _EP2MLE, _EITLR, 1, 2, 3),
    _sublinear("5.2", _EP2MLE, 1, 2, 3),
    _sublinear("5.2", _EITLR, 1, 2, 3),
    _sublinear("5.3", _GP2, 4, 5, 6),
    Claim(
        "5.3",
        _on((4, 5, 6), f"the regret of {_AUCBGEN} is close to a straight line"),
        keeps_rising(_AUCBGEN, (4, 5, 6), STRAIGHT),
    ),
    _loses_less("5.3", _GP2, _AUCBGEN, 4, 5, 6),
    Claim(
        "5.3",
        _on((4, 5, 6), f"{_GP2} loses substantially less than {_AUCBGEN}, taken as a fifth less"),
        less(_GP2, _AUCBGEN, (4, 5, 6), share=0.8),
    ),
    _widens("5.3", _GP2, _AUCBGEN, 4),
    _loses_less("6.3", _P2MLE, _TLR, 7, 8, 9),
    _widens("6.3", _P2MLE, _TLR, 7),
    _flattens("6.3", _P2MLE, 7, 8, 9),
    _keeps_losing("6.3", _TLR, 7, 8, 9),
    _loses_less("6.4", _EP2MLE, _EITLR, 10, 11, 12),
    _widens("6.4", _EP2MLE, _EITLR, 10),
    _sublinear("6.4", _EP2MLE, 10, 11, 12),
    _sublinear("6.4", _EITLR, 10, 11, 12),
]
# Growth is tested as printed, at 1 and for the control. Figure 1 has one test.
INTERVALS = len(READINGS) * sum(c.test.intervals for c in CLAIMS) + 3 * len(FIXED_MARKETS) + 1
ERROR_RATE = 0.05 / INTERVALS  # Bonferroni's, so that all hold together 95% of the time
_STARS = "In Figure 1, the effect of position differs between 4–5 star and 1–2 star hotels."


def judge(result: Reproduction) -> list[Judged]:
    trials, judged = _trials(result), []
    for claim in CLAIMS:
        findings = {reading: claim.test.judge(trial) for reading, trial in trials.items()}
        judged.append(Judged(claim.section, claim.words, claim.rests_on(result.has_log), findings))
    stars = dict.fromkeys(READINGS, _stars_differ(result))
    rests_on = OWN if result.has_log else "a log that was not given"
    return [*judged, Judged("1", _STARS, rests_on, stars)]


def pairings(result: Reproduction) -> list[Pairing]:
    """The parts of the claims that a policy loses less, so they add no interval to those."""
    trials, found = _trials(result), []
    for comparison in result.comparisons:
        example, ours = comparison.example, comparison.experiment.ours
        for theirs in comparison.experiment.baselines:
            regret, findings = {}, {}
            for reading, trial in trials.items():
                own, other = (float(trial.final(example, p).mean()) for p in (ours, theirs))
                regret[reading] = own, other
                findings[reading] = less(ours, theirs, [example]).judge(trial)
            found.append(Pairing(comparison, theirs, regret, findings))
    return found


def behind_random(result: Reproduction, reading: str) -> list[int]:
    """The examples on which one of the paper's policies surely loses more than the control."""
    trial, examples = _trials(result)[reading], set()
    for comparison in result.comparisons:
        regret = comparison.under(READINGS[reading])
        if trial.mean((regret[comparison.experiment.ours] - regret[CONTROL])[:, -1]).above(0):
            examples.add(comparison.example)
    return sorted(examples)


def judge_growth(result: Reproduction) -> list[Judged]:
    """Theorems 1 and 2 say that regret grows about as √T. The control must fail the same test."""
    trial, judged = _trials(result)["printed"], []
    for section, (example, policy) in zip(("3.1", "4.2"), FIXED_MARKETS.items(), strict=True):
        left_out = Finding(NOT_TESTED, [], f"This run left out example {example}.")
        findings = dict.fromkeys(("printed", "unit", CONTROL), left_out)
        for growth in (each for each in result.growth if each.example == example):
            for name in findings:
                findings[name] = grows_slowly(
                    trial, example, growth.slopes(name), growth.horizons[-1]
                )
        words = _on((example,), f"the regret of {policy} grows far more slowly than the horizon")
        judged.append(Judged(section, words, OWN, findings))
    return judged


def _trials(result: Reproduction) -> dict[str, Trial]:
    return {
        name: Trial(
            {
                (comparison.example, policy): regret
                for comparison in result.comparisons
                for policy, regret in comparison.under(reading).items()
                if policy in (comparison.experiment.ours, *comparison.experiment.baselines)
            },
            result.comparisons[0].rounds,
            ERROR_RATE,
        )
        for name, reading in READINGS.items()
    }


def _stars_differ(result: Reproduction) -> Finding:
    """If both classes have one curve, each position's clicks divide between them in one ratio,
    once the rows that each had there are allowed for. Pearson's test of that."""
    from scipy.stats import chi2

    if result.star_counts is None:
        return Finding(NOT_TESTED, [], "Nothing was measured, since this needs Expedia's log.")
    shown, clicks = result.star_counts
    informative = (shown > 0).all(axis=0) & (clicks.sum(axis=0) > 0)
    shown, clicks = shown[:, informative], clicks[:, informative]
    if informative.sum() < 2 or not clicks.sum(axis=1).all():
        return Finding(NOT_TESTED, [], "The log has too few clicks in one of the classes.")
    expected = shown * 1.0
    for _ in range(100):
        expected *= clicks.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
        expected *= clicks.sum(axis=0) / expected.sum(axis=0)
    p_value = float(chi2.sf(np.sum((clicks - expected) ** 2 / expected), informative.sum() - 1))
    measured = [f"Against one curve for both, {clicks.sum():,.0f} clicks give p = {p_value:.2g}."]
    if p_value < ERROR_RATE:
        return Finding(HOLDS, measured, "Chance cannot explain the difference.")
    return Finding(TOO_CLOSE, measured, "Chance could explain the difference.")
