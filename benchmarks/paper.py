"""The paper's policies against their baselines, as `slotwise reproduce` runs them."""

from benchmarks.tools import FOLDER, QUICK, Headline, figures, regrets, scaled, table, text
from slotwise._format import amount
from slotwise.experiments.claims import judge, judge_growth, pairings
from slotwise.experiments.comparisons import CONTROL, READINGS, Plan
from slotwise.experiments.paper import reproduce
from slotwise.experiments.scenario import Shuffled
from slotwise.experiments.sweep import Runner
from slotwise.experiments.verdicts import FAILS, HOLDS
from slotwise.market import Market
from slotwise.reports.paper import summary
from slotwise.reports.paper_figures import main_figure


def report():
    yield "## The paper's comparisons"
    yield text("""
        This is [`reproduce`](algorithms.md#reproduce) as it runs by default, with stand-ins for
        examples 7–12. A cell has the regret of the paper's policy and then the baseline's, with the
        lower in bold where the difference is sure.""")
    plans = [Plan(scaled(10_000), scaled(50), seed) for seed in range(1 if QUICK else 3)]
    results = [reproduce(plan, None, Runner(), lambda *_: None) for plan in plans]
    main_figure(results[0], narrow=False).savefig(FOLDER / "paper.png", dpi=130)
    found = pairings(results[0])
    yield table(
        ["example", "policy", "baseline", *(reading.title for reading in READINGS.values())],
        [
            (each.comparison.example, each.comparison.experiment.ours, each.baseline, *cells(each))
            for each in found
        ],
    )
    yield text(" ".join(summary(results[0])))
    for name, what in (("printed", "as printed"), ("paper_unit", "with its constants at 1")):
        verdicts = [pairing.findings[name].verdict for pairing in found]
        won, lost = map(str, map(verdicts.count, (HOLDS, FAILS)))
        yield Headline(f"The paper's 18 comparisons that are won, {what}", won, "baselines", lost)
    yield figures(
        *(
            (
                f"slope of {who} on example {growth.example}, {how}",
                f"{growth.slopes(name).mean():.2f}",
            )
            for growth in results[0].growth
            for name, who, how in (
                ("printed", f"`{growth.policy}`", "as printed"),
                ("unit", f"`{growth.policy}`", "at 1"),
                (CONTROL, "a random layout", "the control"),
            )
        ),
        (f"verdicts that flip between holding and not, over {len(plans)} seeds", flips(results)),
    )
    yield from unknown_effects()


def cells(pairing):
    for name, regret in pairing.regret.items():
        sides = zip(regret, (HOLDS, FAILS), strict=True)
        verdict = pairing.findings[name].verdict
        yield " v. ".join(f"**{amount(r)}**" if verdict == won else amount(r) for r, won in sides)


def flips(results):
    def verdicts(result):
        judged = [*pairings(result), *judge_growth(result), *judge(result)]
        return [finding.verdict for each in judged for finding in each.findings.values()]

    seen = list(zip(*map(verdicts, results), strict=True))
    return f"{sum({HOLDS, FAILS} <= set(each) for each in seen)} of {len(seen)}"


def unknown_effects():
    yield "### Estimating θ"
    yield "The figures are regret over 10,000 visitors, with constants of 1, as means of 50 runs."
    policies = {
        "`e-p2mle-ucb`": "e-p2mle-ucb:constants=unit",
        "with `exploration=1000`": "e-p2mle-ucb:constants=unit,exploration=1000",
        "`joint-p2mle-ucb`": "joint-p2mle-ucb:constants=unit",
        "`p2mle-ucb`, told θ": "p2mle-ucb:constants=unit",
    }
    yield table(
        ["example", *policies],
        [
            (
                number,
                *regrets(Shuffled(Market.named(f"example-{number}")), policies.values()),
            )
            for number in (1, 2, 3, 10, 11, 12)
        ],
    )
