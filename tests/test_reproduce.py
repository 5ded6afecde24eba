"""`slotwise reproduce`, and the fairness of its comparisons."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.stats import t

import slotwise as sw
from slotwise.experiments import claims, growth
from slotwise.experiments.comparisons import EXPERIMENTS, READINGS, Plan, compare
from slotwise.experiments.paper import Reproduction
from slotwise.experiments.scenario import Shuffled
from slotwise.experiments.sweep import Runner

OWN_POLICIES = """
import numpy as np

class First:
    def __init__(self, slots):
        self.slots = slots
    def propose(self):
        return np.arange(self.slots)
    def observe(self, items, chosen_slot):
        pass

class Told(First):
    def __init__(self, position_effects):
        self.slots = len(position_effects)

class Either(First):
    def __init__(self, slots, position_effects=None):
        self.slots, self.shift = slots, position_effects is None
    def propose(self):
        return np.arange(self.slots) + self.shift
"""


def test_shuffled_labels_leave_no_policy_a_head_start():
    """Example 6 lists its dearest products first, each in a slot that suits it."""
    market = sw.Market.named("example-6")
    policies = {"one": "gp2-ucb", "twin": "gp2-ucb"}
    labelled, shuffled = (sw.simulate(m, policies, 2000, 20) for m in (market, Shuffled(market)))
    assert shuffled.regret["one"][:, -1].mean() > 3 * labelled.regret["one"][:, -1].mean()
    np.testing.assert_array_equal(shuffled.regret["one"], shuffled.regret["twin"])


@pytest.mark.parametrize("name", ["example-3", "example-6"])
def test_shuffling_changes_nothing_but_the_labels(name):
    market = sw.Market.named(name)
    first, second = (Shuffled(market).draw(0, run).first for run in (0, 1))
    assert sw.optimize(first).revenue == pytest.approx(sw.optimize(market).revenue)
    assert not np.array_equal(first.attraction, second.attraction)
    assert (first.position_effects is None) == (market.position_effects is None)


def test_tuning_does_not_depend_on_the_reported_runs():
    market = sw.Market.named("example-1")
    first, second = (
        compare(Plan(1000, 4, seed), Runner(), EXPERIMENTS[0], 1, market, []) for seed in (0, 1)
    )
    assert first.confidence == second.confidence
    assert max(first.confidence.values()) < 1


def test_the_test_of_growth_is_failed_by_a_random_layout():
    plan, market = Plan(runs=4), sw.Market.named("example-4")
    comparison = compare(Plan(runs=2), Runner(), EXPERIMENTS[2], 4, market, [])
    grown = growth.on_fixed_market(plan, Runner(), 4, market)
    left_out, tested = claims.judge_growth(Reproduction(plan, [comparison], [grown], []))
    assert {finding.verdict for finding in left_out.findings.values()} == {"not tested"}
    assert tested.findings["printed"].verdict == "holds"
    assert tested.findings["random"].verdict == "does not hold"


def test_own_policies_join_the_panels_and_the_runs_give_the_intervals(cli, tmp_path, monkeypatch):
    (tmp_path / "own_policies.py").write_text(OWN_POLICIES)
    monkeypatch.syspath_prepend(tmp_path)
    guests = ["own_policies:First", "own_policies:Told", "own_policies:Either", "joint-p2mle-ucb"]
    size = ["--example", 2, "--horizon", 300, "--runs", 5, "--out", tmp_path, "--json"]
    result = json.loads(cli("reproduce", *(f"--policy={guest}" for guest in guests), *size)[1])
    rows = {(row["setting"], row["policy"]): row for row in result["regret"]}
    assert {policy for setting, policy in rows if setting == "θ known"} > set(guests)
    assert ("θ unknown", "own_policies:First") in rows
    assert ("θ unknown", "own_policies:Told") not in rows
    told, untold = (rows[setting, "own_policies:Either"] for setting in ("θ known", "θ unknown"))
    assert told["printed"] != untold["printed"]
    assert rows["θ unknown", "joint-p2mle-ucb"]["confidence"] < 1
    assert {row["printed"] for row in result["claims"]} == {"not tested"}

    runs = pl.read_csv(tmp_path / "runs.csv").filter(round=300, constants="printed")
    assert len(runs.filter(policy="own_policies:Either")) == 2 * 5  # in each setting
    ours, theirs = (runs.filter(policy=p)["regret"].to_numpy() for p in ("p2mle-ucb", "a-ucb-v"))
    lead = theirs - ours
    radius = t.isf(claims.ERROR_RATE / 2, 4) * lead.std(ddof=1) / np.sqrt(5)
    verdict = "holds" if lead.mean() > 0 else "does not hold"
    (row,) = (row for row in result["comparisons"] if row["baseline"] == "a-ucb-v")
    assert row["regret"]["printed"] == pytest.approx([ours.mean(), theirs.mean()])
    assert row["printed"] == (verdict if abs(lead.mean()) > radius else "too close to tell")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--example 4 --policy p2mle-ucb", "needs θ"),
        ("--policy gp3-ucb", "Did you mean"),
        ("--example 13", "12"),
    ],
)
def test_what_cannot_run_is_refused_at_once(cli, tmp_path, options, cause):
    status, _, error = cli("reproduce", *options.split(), "--out", tmp_path)
    assert (status, cause in error) == (2, True)


@pytest.mark.slow
def test_reproduce_writes_curves_verdicts_and_figures(cli, tmp_path):
    random, rows = np.random.default_rng(0), 200 * 20
    stars, position = random.integers(1, 6, rows), np.tile(np.arange(1, 21), 200)
    log = {
        "srch_id": np.arange(rows) // 20,
        "prop_id": random.permutation(rows) // 10,
        "position": position,
        "prop_starrating": stars,
        "price_usd": random.uniform(50, 300, rows).round(2),
        "random_bool": 1,
        "click_bool": (random.random(rows) < np.where(stars > 3, 0.9 / position, 0.3)) * 1,
    }
    pl.DataFrame(log).write_csv(tmp_path / "log.csv")
    out = cli(
        "reproduce",
        "--log",
        tmp_path / "log.csv",
        "--horizon",
        100,
        "--runs",
        2,
        "--out",
        tmp_path,
        "--json",
    )[1]
    verdicts = json.loads(out)["claims"]
    assert len(verdicts) == len(claims.CLAIMS) + 1
    assert verdicts[-1]["printed"] == "holds"  # the star classes were made to differ
    assert {row["rests_on"] for row in verdicts} == {
        claims.OWN,
        claims.UNPRINTED,
        claims.RECONSTRUCTED,
    }
    assert len(json.loads(out)["comparisons"]) == 18
    written = pl.read_csv(tmp_path / "claims.csv")
    assert written.columns == ["claim", "constants", "verdict", "evidence"]
    assert written["claim"].str.starts_with("Section ").all()
    assert set(pl.read_csv(tmp_path / "regret.csv")["example"]) == set(range(1, 13))
    figures = {
        f"{name}.{kind}"
        for name in ("main", *READINGS, "horizons", "growth", "stars")
        for kind in ("png", "pdf")
    }
    assert {file.name for file in (tmp_path / "figures").iterdir()} == figures
