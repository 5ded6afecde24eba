"""The paper's comparisons of its policies with their baselines, under each choice of constants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from slotwise._arrays import Floats, Ints, whole_number
from slotwise.experiments.contenders import Named, contenders
from slotwise.experiments.scenario import Shuffled
from slotwise.experiments.simulator import MAX_HORIZON, MAX_RUNS, Simulation, run_simulation
from slotwise.experiments.sweep import Runner
from slotwise.experiments.tuner import tuned_confidence
from slotwise.market import Market
from slotwise.policies import POLICIES, options_of

CONTROL = "random"
CONSTANTS = ("printed", "unit", "tuned")
LONGEST = 16  # times the horizon, in the test of growth
_TUNING_SEED = 2**40  # the same for every --seed, so that verdicts compare the same policies


class Reading(NamedTuple):
    """One guess at the constants behind the paper's figures, which it does not state."""

    title: str
    ours: str
    theirs: str


READINGS = {
    "printed": Reading("As printed", "printed", "printed"),
    "paper_unit": Reading("The paper's at 1", "unit", "printed"),
    "unit": Reading("All at 1", "unit", "unit"),
    "tuned": Reading("All tuned", "tuned", "tuned"),
}


class Experiment(NamedTuple):
    """One of the paper's figures, with a panel for each example."""

    section: str
    setting: str
    examples: tuple[int, ...]
    ours: str
    baselines: tuple[str, ...]

    @property
    def tells_effects(self) -> bool:
        return "position_effects" in POLICIES[self.ours].needs


EXPERIMENTS = [
    Experiment("5.1", "θ known", (1, 2, 3), "p2mle-ucb", ("tlr-ucb", "a-ucb-v")),
    Experiment("5.2", "θ unknown", (1, 2, 3), "e-p2mle-ucb", ("ei-tlr",)),
    Experiment("5.3", "general model", (4, 5, 6), "gp2-ucb", ("a-ucb-gen",)),
    Experiment("6.3", "θ known", (7, 8, 9), "p2mle-ucb", ("tlr-ucb",)),
    Experiment("6.4", "θ unknown", (10, 11, 12), "e-p2mle-ucb", ("ei-tlr",)),
]


@dataclass(frozen=True)
class Plan:
    horizon: int = 10_000
    runs: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("horizon", self.horizon, most=MAX_HORIZON // LONGEST)
        whole_number("runs", self.runs, most=MAX_RUNS)
        whole_number("seed", self.seed, 0)

    @property
    def few_runs(self) -> int:
        """For long horizons, where runs differ little."""
        return max(self.runs // 5, min(self.runs, 10))

    def tuning_runs(self, market: Market) -> int:
        """Among few products one wrong choice is most of the regret, and a run is cheap."""
        runs = min(self.runs, 200) * min(15 / len(market.revenue), 3)
        return max(round(runs), 2 * self.few_runs)

    def run(self, runner: Runner, market: Market, policies: Any, **changes: Any) -> Simulation:
        size: dict[str, Any] = vars(self) | changes
        return run_simulation(runner, lambda *_: None, Shuffled(market), policies, **size)


@dataclass(frozen=True)
class Comparison:
    experiment: Experiment
    example: int
    market: Market
    rounds: Ints
    regret: dict[str, dict[str, Floats]]  # by policy, then by constants: runs × checkpoints
    confidence: dict[str, float]  # as tuned, for the policies that have constants

    def under(self, reading: Reading) -> dict[str, Floats]:
        return {
            policy: runs[reading.theirs if policy in self.experiment.baselines else reading.ours]
            for policy, runs in self.regret.items()
        }


def compare(
    plan: Plan,
    runner: Runner,
    experiment: Experiment,
    example: int,
    market: Market,
    guests: Sequence[str],
) -> Comparison:
    """`guests` are further policies. A UCB policy with no constants set follows the readings."""
    met, regret, confidence = as_told(experiment, market), {}, {}
    for policy in dict.fromkeys([experiment.ours, *experiment.baselines, *guests, CONTROL]):
        variants = dict.fromkeys(CONSTANTS, policy)
        if _has_open_constants(policy):
            confidence[policy] = _tune(plan, runner, met, policy)
            variants["unit"] = _with_option(policy, "constants=unit")
            variants["tuned"] = _with_option(policy, f"confidence={confidence[policy]}")
        run = plan.run(runner, met, dict.fromkeys(variants.values()).keys())
        regret[policy] = {constants: run.regret[text] for constants, text in variants.items()}
    return Comparison(experiment, example, market, run.rounds, regret, confidence)


def as_told(experiment: Experiment, market: Market) -> Market:
    """Where the paper's policies are not told θ, no policy is."""
    if experiment.tells_effects:
        return market
    return Market(market.attraction, market.revenue, name=market.name)


def _has_open_constants(policy: str) -> bool:
    (contender,) = contenders(policy).values()
    return (
        isinstance(contender, Named)
        and "constants" in options_of(contender.name)
        and not contender.options.keys() & {"constants", "confidence"}
    )


def _with_option(policy: str, option: str) -> str:
    return f"{policy}{',' if ':' in policy else ':'}{option}"


def _tune(plan: Plan, runner: Runner, market: Market, policy: str) -> float:
    def regret(confidence: float, runs: int) -> Floats:
        variant = _with_option(policy, f"confidence={confidence}")
        seed = _TUNING_SEED + (plan.seed == _TUNING_SEED)
        return plan.run(runner, market, variant, runs=runs, seed=seed).regret[variant][:, -1]

    return tuned_confidence(regret, plan.tuning_runs(market))
