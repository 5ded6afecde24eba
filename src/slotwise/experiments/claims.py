"""The paper's empirical claims, and a verdict on each from a reproduction."""

from typing import NamedTuple

import numpy as np

from slotwise.experiments.paper import CONSTANTS, Reproduction
from slotwise.experiments.verdicts import (
    FLAT,
    HOLDS,
    STRAIGHT,
    TOO_CLOSE,
    Finding,
    Test,
    Trial,
    bends,
    keeps_rising,
    lead_widens,
    less,
    overtakes_late,
)

OWN, RECONSTRUCTED, STAND_IN = "the paper alone", "a reconstructed baseline", "stand-in markets"
_P2MLE, _EP2MLE, _GP2, _TLR, _EITLR = "p2mle-ucb", "e-p2mle-ucb", "gp2-ucb", "tlr-ucb", "ei-tlr"
_AUCBV, _AUCBGEN = "a-ucb-v", "a-ucb-gen"


class Claim(NamedTuple):
    section: str
    words: str
    test: Test
    is_reconstructed: bool = False  # it rests on a baseline that the paper does not define

    @property
    def needs_log(self) -> bool:
        return self.section.startswith("6.")


class Judged(NamedTuple):
    section: str
    words: str
    rests_on: str
    findings: dict[str, Finding]  # by constants

    @property
    def in_full(self) -> str:
        apart = "" if self.rests_on == OWN else f" Set apart: it rests on {self.rests_on}."
        return f"Section {self.section}: {self.words}{apart}"


def _on(examples: tuple[int, ...], words: str) -> str:
    if len(examples) == 1:
        return f"On example {examples[0]}, {words}."
    link = "and" if len(examples) == 2 else "to"
    return f"On examples {examples[0]} {link} {examples[-1]}, {words}."


def _claim(section: str, words: str, test: Test) -> Claim:
    return Claim(section, words, test, _TLR in words or _EITLR in words)


def _loses_less(section: str, ours: str, theirs: str, *examples: int) -> Claim:
    words = _on(examples, f"{ours} loses less revenue than {theirs}")
    return _claim(section, words, less(ours, theirs, examples))


def _flattens(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} flattens")
    return _claim(section, words, bends(policy, examples, FLAT))


def _sublinear(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} grows more slowly than a straight line")
    return _claim(section, words, bends(policy, examples, STRAIGHT))


def _keeps_losing(section: str, policy: str, *examples: int) -> Claim:
    words = _on(examples, f"the regret of {policy} keeps growing throughout")
    return _claim(section, words, keeps_rising(policy, examples, FLAT))


def _widens(section: str, ours: str, theirs: str, first: int) -> Claim:
    words = f"From example {first} to {first + 2}, the lead of {ours} over {theirs} widens."
    steps = [(first, first + 1), (first + 1, first + 2)]
    return _claim(section, words, lead_widens(ours, theirs, steps))


CLAIMS = [
    _loses_less("5.1", _P2MLE, _AUCBV, 1, 2, 3),
    _loses_less("5.1", _P2MLE, _TLR, 1, 2, 3),
    _flattens("5.1", _P2MLE, 1, 2, 3),
    _claim(
        "5.1",
        _on((1, 2), f"{_TLR} gets ahead of {_AUCBV}, but only after many visitors"),
        overtakes_late(_TLR, _AUCBV, (1, 2)),
    ),
    _claim(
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
    _claim(
        "5.3",
        _on((4, 5, 6), f"the regret of {_AUCBGEN} is close to a straight line"),
        keeps_rising(_AUCBGEN, (4, 5, 6), STRAIGHT),
    ),
    _loses_less("5.3", _GP2, _AUCBGEN, 4, 5, 6),
    _claim(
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
INTERVALS = len(CONSTANTS) * sum(claim.test.intervals for claim in CLAIMS) + 1
_ERROR_RATE = 0.05 / INTERVALS  # Bonferroni's, so that all hold together 95% of the time
_STARS = "In Figure 1, the effect of position differs between 4–5 star and 1–2 star hotels."


def judge(result: Reproduction) -> list[Judged]:
    trials = {
        constants: Trial(
            {
                (comparison.example, policy): regret
                for comparison in result.comparisons
                for policy, regret in comparison.regret[constants].items()
            },
            result.comparisons[0].rounds,
            _ERROR_RATE,
        )
        for constants in CONSTANTS
    }
    has_log, judged = result.star_counts is not None, []
    for claim in CLAIMS:
        rests_on = [RECONSTRUCTED] * claim.is_reconstructed
        rests_on += [STAND_IN] * (claim.needs_log and not has_log)
        findings = {constants: claim.test.judge(trial) for constants, trial in trials.items()}
        judged.append(Judged(claim.section, claim.words, " and ".join(rests_on) or OWN, findings))
    stars = dict.fromkeys(CONSTANTS, _stars_differ(result))
    return [*judged, Judged("1", _STARS, OWN if has_log else "a log that was not given", stars)]


def _stars_differ(result: Reproduction) -> Finding:
    """If both classes have one curve, each position's clicks divide between them in one ratio,
    once the rows that each had there are allowed for. Pearson's test of that."""
    from scipy.stats import chi2

    if result.star_counts is None:
        return Finding(TOO_CLOSE, [], "Nothing was measured, since this needs Expedia's log.")
    shown, clicks = result.star_counts
    informative = (shown > 0).all(axis=0) & (clicks.sum(axis=0) > 0)
    shown, clicks = shown[:, informative], clicks[:, informative]
    if informative.sum() < 2 or not clicks.sum(axis=1).all():
        return Finding(TOO_CLOSE, [], "The log has too few clicks in one of the classes.")
    expected = shown * 1.0
    for _ in range(100):
        expected *= clicks.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
        expected *= clicks.sum(axis=0) / expected.sum(axis=0)
    p_value = float(chi2.sf(np.sum((clicks - expected) ** 2 / expected), informative.sum() - 1))
    measured = [f"Against one curve for both, {clicks.sum():,.0f} clicks give p = {p_value:.2g}."]
    if p_value < _ERROR_RATE:
        return Finding(HOLDS, measured, "Chance cannot explain the difference.")
    return Finding(TOO_CLOSE, measured, "Chance could explain the difference.")
