"""What every built-in policy must do."""

import io
import json
from pathlib import Path

import numpy as np
import pytest

import slotwise as sw
from slotwise.policies import POLICIES
from tests.shops import chosen_slot

MARKET = sw.Market.named("example-2")
ROUND_BASED = [name for name, kind in POLICIES.items() if kind.round_based]
every_policy = pytest.mark.parametrize("name", POLICIES)


def make(name, market=MARKET, seed=0, unit=1.0):
    settings = {"horizon": 2000, "position_effects": market.position_effects, "seed": seed}
    return sw.make_policy(name, market.revenue * unit, market.slots, **settings)


def play(policy, rounds, market=MARKET, seed=1):
    random, layouts = np.random.default_rng(seed), []
    for _ in range(rounds):
        items = policy.propose()
        policy.observe(items, chosen_slot(market, items, random))
        layouts.append(items.tolist())
    return layouts


@every_policy
@pytest.mark.parametrize(
    "market",
    [
        MARKET,
        sw.Market.multiplicative([0.5, 0.2], [0.3, 1, 0, 0.6], [1, 2]),
        sw.Market.multiplicative([0.5], [1], [0]),
        sw.Market.multiplicative([300, 0, 40], [1, 0.5], [1e-9, 1e9, 1]),
    ],
    ids=["usual", "few products", "no revenue", "extreme"],
)
def test_layouts_are_legal(name, market):
    policy = make(name, market)
    for layout in play(policy, 300, market):
        shown = [item for item in layout if item != -1]
        assert len(layout) == market.slots
        assert len(set(shown)) == len(shown)
        assert set(shown) <= set(range(len(market.revenue)))
    assert np.isfinite(policy.indices()).all()


@every_policy
def test_the_same_seed_gives_the_same_run(name):
    assert play(make(name, seed=4), 200) == play(make(name, seed=4), 200)


@pytest.mark.parametrize("name", ["auto", "mnl-ts", "random", "e-p2mle-ucb", "ei-tlr"])
def test_another_seed_gives_another_run(name):
    assert play(make(name, seed=4), 200) != play(make(name, seed=5), 200)


@every_policy
def test_the_unit_of_revenue_changes_no_decision(name):
    assert play(make(name), 200) == play(make(name, unit=1024.0), 200)


@every_policy
@pytest.mark.parametrize("stop", [0, 3, 150])
def test_a_restored_policy_goes_on_exactly(name, stop):
    policy = make(name)
    play(policy, stop)
    restored = sw.restore_policy(policy.to_bytes())
    assert play(restored, 200, seed=2) == play(policy, 200, seed=2)
    np.testing.assert_array_equal(restored.indices(), policy.indices())


@every_policy
def test_saved_state_holds_no_pickle(name):
    with np.load(io.BytesIO(make(name).to_bytes()), allow_pickle=False) as arrays:
        assert not any(arrays[key].dtype.hasobject for key in arrays)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_state_saved_in_each_format_still_opens(version):
    with np.load(Path(__file__).parent / "fixtures" / f"policies-v{version}.npz") as saved:
        names = [name for name in POLICIES if name in saved]
        assert len(names) >= 11
        for name in names:
            restored = sw.restore_policy(saved[name].tobytes())
            is_migrated = name == "auto" and version < 3  # with its counts, but not its optimism
            close = 0.2 if is_migrated else 1e-7
            np.testing.assert_allclose(restored.indices(), saved[f"{name} indices"], rtol=close)


@every_policy
def test_the_compiled_loop_agrees_with_propose_and_observe(name):
    class ThroughPython:
        def __init__(self, **told):
            known = "position_effects" in POLICIES[name].needs
            told["position_effects"] = told["position_effects"] if known else None
            policy = sw.make_policy(name, **told)
            self.propose, self.observe = policy.propose, policy.observe

    for batch in (1, 7):
        run = sw.simulate(
            MARKET, {"compiled": name, "python": ThroughPython}, 300, runs=2, batch=batch
        )
        np.testing.assert_array_equal(run.regret["compiled"], run.regret["python"])


@pytest.mark.parametrize("name", sorted(set(ROUND_BASED) - {"random"}))
def test_round_based_policies_learn_from_layouts_that_they_never_proposed(name):
    policy, random = make(name), np.random.default_rng(0)
    for _ in range(20_000):
        items = random.permutation(5)[:3]
        policy.observe(items, chosen_slot(MARKET, items, random))
    assert policy.indices()[0, 0] > 1.2 * policy.indices()[4, 0]


@every_policy
@pytest.mark.parametrize(
    ("items", "slot", "cause"),
    [
        ([0, 1], None, "3 product indices"),
        ([0, 0, 1], None, "twice"),
        ([0, 1, 9], None, "products are 0 to 4"),
        ([0, -1, 2], 1, "empty"),
        ([0, 1, 2], 3, "chosen_slot"),
    ],
)
def test_bad_feedback_changes_nothing(name, items, slot, cause):
    policy = make(name)
    with pytest.raises(sw.InputError, match=cause):
        policy.observe(items, slot)
    assert play(policy, 20) == play(make(name), 20)


def test_state_from_a_newer_release_or_damaged_is_refused():
    buffer = io.BytesIO()
    np.savez(buffer, header=json.dumps({"format": 99}))
    with pytest.raises(sw.InputError, match="newer slotwise"):
        sw.restore_policy(buffer.getvalue())
    with pytest.raises(sw.InputError, match="damaged"):
        sw.restore_policy(make("auto").to_bytes()[:500])


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("gp2", {}, "Unknown policy"),
        ("gp2-ucb", {}, "needs horizon"),
        ("p2mle-ucb", {"horizon": 9}, "needs position_effects"),
        ("auto", {"confidence": 1}, "no option 'confidence'. Its options: half_life"),
        ("auto", {"position_effects": [1]}, "1 position_effects for 2 slots"),
        ("gp2-ucb", {"horizon": 9, "confidence": -1}, "confidence"),
    ],
)
def test_bad_settings_are_named(name, arguments, cause):
    with pytest.raises(sw.InputError, match=cause):
        sw.make_policy(name, [1.0, 2.0], 2, **arguments)
