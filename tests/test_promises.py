"""Clicks with purchases, what a forecast may say, `evaluate` and `rank`."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import slotwise as sw
from slotwise._format import amount
from slotwise.fitting.reordering import weighted_rewards
from slotwise.fitting.shuffling import Places
from tests.logs import (
    HABITS,
    World,
    evaluation_and_truth,
    forecast_and_truth,
    in_order,
    partly_shuffled,
)
from tests.shops import Clock

FIXTURES = Path(__file__).parent / "fixtures"


def shop(seed=0, products=20, pages=6_000, **options):
    random = np.random.default_rng(seed)
    world = World.drawn(random, products, 4, 0.3, **options)
    return random, world, world.layouts(random, pages)


@pytest.mark.parametrize("habit", ["logit", "independent"])
def test_with_clicks_and_purchases_revenue_is_revenue(habit):
    random, world, shown = shop(pages=30_000, habit=habit, clicks=True)
    log = world.log(random, shown)
    model = sw.fit(log)
    assert model.logged_revenue == pytest.approx(log["price"].dot(log["purchased"]) / len(shown))
    best = sw.optimize(model)
    truth = world.revenue(np.array([[int(model.items[at]) for at in best.items]]))
    assert best.revenue == pytest.approx(truth, rel=0.2)
    assert (model.draws > 3) == (habit == "independent")
    np.testing.assert_allclose(model.appeal, world.appeal, rtol=0.35)
    np.testing.assert_array_equal(model.revenue, world.prices)


def bait_log():
    random = np.random.default_rng(0)
    world = World(np.array([0.5, 0.1, 0.12, 0.02]), np.full(4, 10.0), np.array([1, 0.5]))
    world.conversion = np.array([0.0, 0.4, 0.1, 0.2])
    return world, world.log(random, world.layouts(random, 10_000))


@pytest.mark.parametrize("policy", ["auto", "gp2-ucb:confidence=0.01"])
def test_a_warm_start_knows_bait_from_its_first_visitor(policy):
    model = sw.fit(bait_log()[1])
    ranker = sw.Ranker(dict.fromkeys("0123", 10.0), 2, model=model, policy=policy, fill=False)
    assert ranker.decide().items[0] == "1"
    assert [model.rank(list("0123"), goal=goal)[0] for goal in ("clicks", "revenue")] == ["0", "1"]


@pytest.mark.parametrize("sends_clicks", [True, False])
def test_a_warm_start_stays_right_whether_or_not_clicks_keep_coming(sends_clicks):
    (world, log), random, clock = bait_log(), np.random.default_rng(1), Clock()
    ranker = sw.Ranker(dict.fromkeys("0123", 10.0), 2, model=sw.fit(log), wait=1, clock=clock)
    assert ranker.estimates()["products"][0]["conversion"]["estimate"] == pytest.approx(
        0.4, abs=0.06
    )
    layouts = []
    for _ in range(3_000):
        decision = ranker.decide()
        layouts.append([int(item) for item in decision.items])
        slot = np.searchsorted(np.cumsum(world.chances(np.array(layouts[-1:]))), random.random())
        if slot < 2 and random.random() < world.conversion[layouts[-1][slot]]:
            ranker.track(decision.id, "purchase", decision.items[slot])
        elif slot < 2 and sends_clicks:
            ranker.track(decision.id, "click", decision.items[slot])
        clock.now += 1
    assert world.revenue(np.array(layouts)) > 0.93 * world.revenue(np.array([[1, 2]]))


@pytest.mark.parametrize("kind", ["a tenth shuffled", "sparse throughout", "clicks and purchases"])
def test_a_forecast_holds_the_truth(kind):
    found = [forecast_and_truth(kind, seed) for seed in range(8)]
    assert sum(low < truth < high for (_, low, high), truth in found) >= 6
    assert all(high < 6 * low for (_, low, high), _ in found)


def test_a_product_that_was_barely_seen_is_not_promised():
    random, world, shown = shop()
    log = world.log(random, shown)
    lucky = (pl.col("page_id") < 3) & (pl.col("position") == 1)
    log = log.with_columns(
        pl.when(lucky).then(value).otherwise(name).alias(name)
        for name, value in (("item", 999), ("price", 400), ("purchased", 1))
    )
    model = sw.fit(log)
    assert model.items[sw.optimize(model).items[0]] == "999"
    assert "no forecast" in model.market().note
    assert "999" not in model.forecast.items


def unbacked():
    random, world, shown = shop()
    log, page = world.log(random, shown), pl.col("page_id")
    fixed, sold = shown[:1].repeat(3_000, axis=0), pl.col("purchased")
    return {
        "never move": (world.log(random, fixed), False),
        "cut short": (log.filter(pl.col("position") <= 1 + page * 7 % 4), False),
        "chose nothing": (log.filter(pl.sum("purchased").over(page) > 0), True),
        "never meet": (log.with_columns(pl.col("item") + 100 * (page % 5)), True),
        "products never move": (world.log(random, np.vstack([fixed, fixed[:9, ::-1]])), False),
        "was bought": (log.with_columns(clicked="purchased", purchased=0), True),
        "one order": (log.with_columns(sold * (1 + 999 * (sold.cum_sum() == 1))), True),
        "under 30 sales": (log.head(200), True),
    }


@pytest.mark.parametrize("cause", unbacked())
def test_what_a_log_cannot_back_is_withheld_and_said_first(cause, cli, tmp_path):
    log, has_intervals = unbacked()[cause]
    with pytest.warns(sw.SlotwiseWarning, match=f"no forecast.*{cause}"):
        model = sw.fit(log)
    assert (model.forecast, bool(model.position_intervals)) == (None, has_intervals)
    log.write_csv(tmp_path / "log.csv")
    status, out, _ = cli("fit", tmp_path / "log.csv", "--out", tmp_path)
    assert (status, cause in out, "Best layout" in out) == (0, True, False)
    report = (tmp_path / "report.html").read_text()
    assert report.lower().index(cause) < report.index("<table")
    assert ("cannot tell" in report) == (cause != "never meet")


def test_the_shops_own_order_does_not_pass_for_an_effect_of_position():
    errors = []
    for seed in range(5):
        random, world, shown = shop(seed, products=1_500)
        log = world.log(random, partly_shuffled(random, shown, world.appeal, 0.3))
        errors.append(np.log(sw.fit(log).position_effects[4] / world.effects[3]))
    assert abs(np.mean(errors)) < 0.15


@pytest.mark.parametrize(("habit", "share"), [*((habit, 1.0) for habit in HABITS), ("logit", 0.3)])
def test_evaluate_holds_the_truth_whatever_visitors_do(habit, share):
    found = [evaluation_and_truth(habit, seed, share) for seed in range(6)]
    assert sum(0 < result.low < truth < result.high for result, truth in found) >= 5
    assert np.mean([result.gain - truth for result, truth in found]) == pytest.approx(0, abs=0.05)


def test_the_weighting_agrees_with_open_bandit_pipeline():
    """The figure is that of its SelfNormalizedSlateIndependentIPS (st-tech/zr-obp, 8cbd5fa)."""
    random = np.random.RandomState(0)
    scores, rewards = random.random_sample(2_000), random.random_sample(2_000) < 0.2
    places = Places.of(np.arange(0, 2_001, 4))
    weights = 4.0 * (places.ranked_by(scores)[0] == places.place)
    per_page = weighted_rewards(places, weights, rewards * 1.0)[0].sum() / 500
    assert per_page == pytest.approx(0.86828887262)


def test_an_order_of_ties_is_the_shuffle_itself():
    random, world, shown = shop()
    result = sw.evaluate(world.log(random, shown, same=np.ones(20)), "same", goal="purchases")
    assert (result.gain, result.low, result.high) == pytest.approx((0, 0, 0), abs=1e-9)


def test_evaluate_refuses_a_log_that_cannot_tell():
    random, world, shown = shop()
    mine, noise = random.normal(size=20), random.normal(size=shown.shape)
    log = world.log(random, shown, mine=mine)
    nearly = np.take_along_axis(shown, np.argsort(noise - 2 * np.log(world.appeal)[shown]), axis=1)
    up_to_the_choice = pl.col("purchased").cum_sum().shift(fill_value=0).over("page_id") == 0
    for changed, cause in (
        (world.log(random, in_order(shown, world.appeal), mine=mine), "not shuffled"),
        (world.log(random, nearly, mine=mine), "not shuffled"),
        (log.with_columns(mine=-pl.col("position")), "follow the order to be judged"),
        (
            log.with_columns(es_score=pl.Series(noise.ravel()) - log["position"]),
            "follow 'es_score'",
        ),
        (log.with_columns(item=pl.int_range(pl.len())), "too few of its products come twice"),
        (log.filter(up_to_the_choice), "cut short at the choice"),
        (log.drop("position"), "no positions"),
        (log.head(200), "Log more shuffled pages"),
    ):
        with pytest.raises(sw.InputError, match=cause):
            sw.evaluate(changed, "mine")


def test_the_fits_check_trusts_a_log_as_far_as_evaluate_does():
    random, world, shown = shop(products=100_000, pages=600)
    log = world.log(random, shown).with_columns(item=pl.int_range(pl.len()), random_bool=1)
    assert "come twice" in sw.fit(log).no_check
    assert sw.fit(log, where={"random_bool": 1.0}).check.pages == 600
    assert sw.fit(log.with_columns(random_bool=pl.lit("f")), where={"random_bool": "f"}).no_check


def test_positions_that_follow_a_personal_score_are_seen_in_events_and_by_fit():
    random, world, shown = shop()
    log = world.log(random, shown)
    log = log.with_columns(es_score=pl.Series(random.normal(size=len(log))) - log["position"])
    events = pl.concat(
        log.filter(pl.col(marked) > 0).drop("purchased").with_columns(event=pl.lit(name))
        for marked, name in (("position", "impression"), ("purchased", "purchase"))
    )
    for source in (log, events):
        assert "follow 'es_score'" in sw.fit(source).no_check
        with pytest.raises(sw.InputError, match="follow 'es_score'"):
            sw.evaluate(source, "price")


def test_page_ids_that_were_saved_with_a_point_are_the_same_pages():
    random, world, shown = shop(pages=2_000)
    log = world.log(random, shown)
    plain, saved = sw.fit(log), sw.fit(log.with_columns(page_id=pl.format("{}.0", "page_id")))
    assert saved.check == plain.check
    assert np.array_equal(saved.fingerprints, plain.fingerprints)


def test_item_ids_that_were_saved_with_a_point_are_the_same_products(monkeypatch):
    random, world, shown = shop(pages=2_000)
    log = world.log(random, shown)
    floats = log.with_columns(item=pl.format("{}.0", "item"))
    plain, saved = sw.fit(log), sw.fit(floats)
    assert saved.items == plain.items
    with monkeypatch.context() as patch:  # as release aa89015 read it
        patch.setattr("slotwise.logs.pages.whole_if_floats", lambda ids: ids)
        older = sw.fit(floats)
    assert older.items[0] == "0.0"
    for model, items in ((saved, older.items), (older, saved.items)):
        ranker = sw.Ranker(dict.fromkeys(items, 1), 3, model=model)
        assert all(product["was_shown"] for product in ranker.estimates()["products"])
    with pytest.warns(sw.SlotwiseWarning, match="fitted to these pages"):
        sw.evaluate(floats.filter(pl.col("page_id") < 1_900), older)


def test_a_model_is_never_judged_on_its_own_pages(tmp_path):
    """All products are alike here, so any gain would be luck that the model remembers."""
    random = np.random.default_rng(0)
    world = World(np.full(3_000, 0.1), np.ones(3_000), np.array([1, 0.5, 0.3, 0.2]))
    log, fresh = (world.log(random, world.layouts(random, 8_000)) for _ in range(2))
    sw.fit(log).save(tmp_path / "model.json")
    model = sw.Model.load(tmp_path / "model.json")
    for same in (log, log.with_columns(pl.col("page_id") + 5), log.head(28_000)):
        with pytest.warns(sw.SlotwiseWarning, match="fitted to these pages"):
            assert sw.evaluate(same, model).low < 0
    assert model.check.low < 0 < model.check.high
    later = fresh.with_columns(pl.col("page_id") + 8_000)
    assert [sw.evaluate(each, model).pages for each in (fresh, pl.concat([log, later]))] == [
        8_000
    ] * 2
    with pytest.raises(sw.InputError, match="does not know which pages"):
        sw.evaluate(log.head(28_000), sw.fit(log, page=None))


def test_the_evaluate_command_takes_a_column_or_a_model(cli, tmp_path):
    random, world, shown = shop(pages=20_000)
    log = world.log(random, shown, worst=-world.appeal * world.prices)
    log.write_csv(path := tmp_path / "log.csv")
    assert "does worse" in cli("evaluate", path, "--order", "worst")[1]
    check = json.loads(cli("fit", path, "--out", tmp_path, "--json")[1])["check"]
    result = json.loads(cli("evaluate", path, "--order", tmp_path, "--json")[1])
    assert result["gain"] == pytest.approx(check["gain"])
    assert result["low"] > 0
    assert "Did you mean 'worst'" in cli("evaluate", path, "--order", "wurst")[2]


def test_rank_judges_strangers_by_their_features_and_price():
    random = np.random.default_rng(0)
    stars, prices = random.normal(size=200), random.lognormal(3, 0.5, 200).round(2)
    world = World(np.exp(0.6 * stars) * prices**-0.5, prices, np.array([1, 0.6]))
    model = sw.fit(world.log(random, world.layouts(random, 8_000), stars=stars), features=["stars"])
    table = {"item": ["dull", "dear", "cheap"], "price": [20, 40, 10], "stars": [-1.0, 1.0, 1.0]}
    for form in (table, pl.DataFrame(table), pl.DataFrame(table).to_dicts()):
        assert model.rank(form) == ["dear", "cheap", "dull"]
    assert model.rank(table, goal="clicks") == ["cheap", "dear", "dull"]
    assert model.rank(table | {"cost": [0, 39, 1]}, goal="margin") == ["cheap", "dull", "dear"]
    assert model.rank(table | {"price": [1e7, 40, 10]})[0] == "dear"
    assert model.rank([]) == []
    with pytest.raises(sw.InputError, match="Unknown column 'stars'"):
        model.rank(["dull"])


def test_a_model_saved_in_format_2_still_opens(tmp_path):
    model, content = (
        sw.Model.load(FIXTURES / "model-v2.json"),
        (FIXTURES / "model-v2.json").read_text(),
    )
    assert model.conversion.rates.tolist() == json.loads(content)["conversion"]["rates"]
    assert len(model.rank({"item": model.items, "stars": range(12)})) == 12
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == content


def test_the_report_warns_first_and_once_and_suits_a_phone(cli, tmp_path):
    random, world, shown = shop(products=3_000, pages=2_000)
    world.log(random, shown).rename({"purchased": "clicked"}).write_csv(tmp_path / "log.csv")
    cli("fit", tmp_path / "log.csv", "--out", tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert report.count("counted as a sale") == report.count("<source media") == 1
    assert report.index("no purchases") < report.index("suits any visitor") < report.index("<table")
    assert report.index("too seldom") < report.index("<table")
    assert "0.0000" not in report
    assert 'class="heat"' not in report
    assert amount(-2.78e-19) == "0"
