import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import slotwise as sw
from slotwise.fitting import newton
from tests.shops import indices, random_log, random_market

EFFECTS = 0.75 ** np.arange(4)


def shop(seed, pages=3000, **options):
    random = np.random.default_rng(seed)
    market = random_market(random, **options)
    return market, random_log(market, pages, random)


def noted(model, words):
    return any(words in note for note in model.notes)


def test_the_plain_logit_agrees_with_a_direct_maximisation():
    """On pages of unequal size, some with several choices and some with none."""
    log = shop(0, pages=300)[1].sample(fraction=0.9, seed=0)
    log = log.with_columns(chosen=pl.col("chosen") | (pl.int_range(pl.len()) % 17 == 0).cast(int))
    pages = [
        page.select("position", "price", "chosen").to_numpy() for page in log.partition_by("page")
    ]

    def minus_log_likelihood(x):
        total = 0.0
        for page in pages:
            utility = x[page[:, 0].astype(int) - 1] + x[4] * page[:, 1]
            total += page[:, 2] @ utility / max(page[:, 2].sum(), 1) - logsumexp([0, *utility])
        return -total

    direct = minimize(minus_log_likelihood, [-2, -2, -2, -2, 0], method="SLSQP", tol=1e-10)
    model = sw.fit(log, features=["price"], item_effects=False)
    assert model.log_likelihood == pytest.approx(-direct.fun, abs=1e-6)
    assert model.coefficients["price"] == pytest.approx(direct.x[4], abs=1e-4)
    assert model.position_effects[3] == pytest.approx(np.exp(direct.x[2] - direct.x[0]), rel=1e-3)
    assert model.counts["pages_with_several_choices"] > 0


@pytest.mark.parametrize("only_buyers", [False, True])
@pytest.mark.slow
def test_intervals_cover_the_truth(only_buyers):
    positions, features, appeals = [], [], []
    for seed in range(70):
        random = np.random.default_rng(seed)
        stars = random.normal(3, 1, 60)
        appeal = np.exp(-3 + 0.4 * stars + random.normal(0, 0.5, 60))
        market = sw.Market.multiplicative(appeal, EFFECTS, np.ones(60))
        log = random_log(market, 1500, random, stars=stars)
        if only_buyers:
            log = log.filter(pl.col("chosen").sum().over("page") > 0)
        model = sw.fit(log, features=["stars"], slots=1)
        positions += [
            low < EFFECTS[at - 1] < high
            for at, (low, high) in model.position_intervals.items()
            if at > 1
        ]
        features.append(
            abs(model.coefficients["stars"] - 0.4) < 1.96 * model.standard_errors["stars"]
        )
        appeals += list(np.abs(np.log(model.appeal / appeal)) < 1.96 * model.appeal_errors)
    assert 0.9 <= np.mean(positions) <= 0.99
    assert np.mean(features) >= 0.87
    assert only_buyers or 0.92 <= np.mean(appeals) <= 0.98


@pytest.mark.slow
def test_the_forecast_allows_for_having_picked_a_winner():
    covered, errors = [], []
    for seed in range(40):
        market, log = shop(seed, pages=2000, products=300)
        forecast = sw.fit(log).forecast
        truth = market.expected_revenue(indices(market, forecast.items))
        covered.append(forecast.best[1] < truth < forecast.best[2])
        errors.append(forecast.best[0] / truth - 1)
    assert np.mean(covered) >= 0.85
    assert abs(np.mean(errors)) < 0.05


def test_shrinkage_predicts_better_and_unseen_items_can_be_scored():
    log = shop(1, pages=6000, products=3000)[1]
    old, new = log.filter(pl.col("page") < 4000), log.filter(pl.col("page") >= 4000)
    model = sw.fit(old)
    assert set(new["item"]) - set(model.items)
    assert model.score(new) > sw.fit(old, item_effects=False).score(new)
    assert model.score(old) == pytest.approx(model.log_likelihood / 4000)


@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_the_amount_of_shrinkage_is_learned(spread):
    random = np.random.default_rng(0)
    market = sw.Market.multiplicative(random.lognormal(-2, spread, 500), EFFECTS, np.ones(500))
    model = sw.fit(random_log(market, 20_000, random))
    slope = np.polyfit(np.log(model.appeal), np.log(market.appeal), 1)[0]
    assert slope == pytest.approx(1, abs=0.2)  # neither bold nor timid


@pytest.mark.parametrize(("synergy", "kind"), [(0.0, "multiplicative"), (0.7, "general")])
def test_held_out_pages_tell_which_model_suits(synergy, kind):
    market, log = shop(2, pages=20_000, synergy=synergy)
    model = sw.fit(log)
    assert model.kind == kind
    found = indices(market, [model.items[item] for item in sw.optimize(model).items])
    assert market.expected_revenue(found) > 0.96 * sw.optimize(market).revenue


def test_position_curves_by_group():
    random, appeal = np.random.default_rng(0), np.full(10, 0.3)
    logs = [
        random_log(
            sw.Market.multiplicative(appeal, [1, effect], np.ones(10)), 4000, random
        ).with_columns(device=pl.lit(device), page=pl.format(device + "{}", "page"))
        for device, effect in (("phone", 0.3), ("desktop", 0.9))
    ]
    curves = sw.fit(pl.concat(logs), by="device").group_curves
    assert curves["phone"][2][1] < 0.3 < curves["phone"][2][2] < curves["desktop"][2][1] < 0.9


def test_categorical_and_missing_features():
    random = np.random.default_rng(0)
    colour, size = random.choice(["red", "blue", "blue"], 60), random.normal(size=60)
    market = sw.Market.multiplicative(0.1 * np.exp(colour == "red"), EFFECTS, np.ones(60))
    log = random_log(market, 5000, random, colour=colour, size=np.where(size > 1, np.nan, size))
    model = sw.fit(log, features=["colour", "size"], item_effects=False)
    assert list(model.coefficients) == ["colour=red", "size", "size is missing"]
    assert model.coefficients["colour=red"] == pytest.approx(1, abs=0.12)
    assert np.isfinite(model.score(log.with_columns(colour=pl.lit("green"))))


class TestWhatTheLogCannotTell:
    log = shop(3)[1]

    def test_every_page_has_a_choice(self):
        buyers = self.log.filter(pl.col("chosen").sum().over("page") > 0)
        assumed, given = sw.fit(buyers), sw.fit(buyers, no_purchase_share=0.9)
        assert (assumed.no_purchase_share, sw.fit(self.log).no_purchase_share) == (0.5, None)
        assert "90%" in given.market().note
        assert given.position_effects == pytest.approx(assumed.position_effects)
        assert given.appeal.mean() < assumed.appeal.mean() / 8

    def test_items_never_move(self):
        fixed = self.log.with_columns(item=pl.format("{}@{}", "item", "position"))
        assert noted(sw.fit(fixed), "cannot be told apart")
        assert sw.fit(self.log).notes == []

    def test_rows_were_sampled_singly(self):
        with pytest.warns(sw.SlotwiseWarning, match="pages are broken"):
            sw.fit(self.log.sample(fraction=0.3, seed=0))

    def test_no_page_price_or_position(self):
        model = sw.fit(self.log, page=None, price=None, position=None)
        assert all(noted(model, words) for words in ("no page id", "no prices", "no positions"))
        assert len(set(sw.optimize(model, slots=3).items)) == 3

    def test_a_feature_that_gives_the_answer_away(self):
        with pytest.warns(sw.SlotwiseWarning, match="did not converge"):
            model = sw.fit(
                self.log.with_columns(leak="chosen"), features=["leak"], item_effects=False
            )
        assert not model.converged

    def test_running_out_of_steps(self, monkeypatch):
        monkeypatch.setattr(newton, "MAX_STEPS", 1)
        with pytest.warns(sw.SlotwiseWarning, match="did not converge"):
            assert not sw.fit(self.log).converged

    @pytest.mark.parametrize(
        ("arguments", "cause"),
        [
            ({"features": ["price", "double"]}, "worked out from one another"),
            ({"features": ["position"]}, "only with the position"),
            ({"features": ["prise"]}, "Did you mean 'price'"),
            ({"where": {"chosen": 0}}, "no row is chosen"),
            ({"where": {"item": "nothing"}}, "no rows with item=nothing"),
            ({"by": "item"}, "limit for position curves"),
            ({"method": "magic"}, "Unknown method"),
        ],
    )
    def test_refusals(self, arguments, cause):
        with pytest.raises(sw.InputError, match=cause):
            sw.fit(self.log.with_columns(double=2 * pl.col("price")), **arguments)


def test_the_click_rate_recipe():
    log = shop(4, pages=500)[1]
    model = sw.fit(log, method="click-rate")
    by_position = log.group_by("position").agg(pl.mean("chosen")).sort("position")["chosen"]
    by_item = log.group_by("item").agg(pl.mean("chosen", "price")).sort("item")
    np.testing.assert_allclose(list(model.position_effects.values()), by_position / by_position[0])
    np.testing.assert_allclose(
        model.appeal, np.maximum(by_item["chosen"] / by_item["chosen"].max(), 0.01)
    )
    np.testing.assert_allclose(
        model.revenue, np.minimum(by_item["price"] / np.quantile(log["price"], 0.95), 1)
    )


def test_a_saved_model_is_the_same_model(tmp_path):
    log = shop(2, pages=8000, synergy=0.8)[1]
    model = sw.fit(log, features=["log(price)"], by="position")
    model.save(tmp_path / "model.json")
    loaded = sw.Model.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.market().attraction, model.market().attraction)
    assert loaded.kind == "general"
    assert (loaded.score(log), loaded.group_curves) == (model.score(log), model.group_curves)


def test_a_model_saved_in_format_1_still_opens(tmp_path):
    path = Path(__file__).parent / "fixtures" / "model-v1.json"
    content = json.loads(path.read_text())
    model = sw.Model.load(path)
    assert model.coefficients == pytest.approx(content["coefficients"])
    assert list(model.position_effects.values()) == pytest.approx(
        list(content["position_effects"].values())
    )
    assert len(sw.make_policy("auto", model.revenue, 6, model=model).propose()) == 6
    for change, cause in (({"format_version": 3}, "Upgrade"), ({"appeal": [1]}, "damaged")):
        (tmp_path / "model.json").write_text(json.dumps(content | change))
        with pytest.raises(sw.InputError, match=cause):
            sw.Model.load(tmp_path / "model.json")


def test_the_shortcut_for_large_catalogs_gives_nearly_the_exact_errors(monkeypatch):
    random = np.random.default_rng(0)
    log = random_log(
        random_market(random, products=2000), 8000, random, stars=random.normal(size=2000)
    )
    exact = sw.fit(log, features=["stars"])
    monkeypatch.setattr(newton, "_LARGE_CATALOG", 0)
    quick = sw.fit(log, features=["stars"])
    assert quick.standard_errors == pytest.approx(exact.standard_errors, rel=0.01)
    assert quick.position_intervals[4] == pytest.approx(exact.position_intervals[4], rel=0.002)


def test_positions_from_zero_keep_their_labels_through_filters_and_scores():
    log = shop(0, pages=500)[1]
    from_zero, later = log.with_columns(pl.col("position") - 1), pl.col("position") > 1
    assert list(sw.fit(from_zero, where={"position": [1, 2]}).position_effects) == [2, 3]
    scored = sw.fit(from_zero).score(from_zero.filter(pl.col("position") > 0))
    assert scored == pytest.approx(sw.fit(log).score(log.filter(later)))


def test_codes_can_be_categories():
    log = shop(0, pages=500)[1].with_columns(
        brand=100 + 10 * (pl.col("item").str.slice(1).cast(int) % 2)
    )
    assert [name[:16] for name in sw.fit(log, features=["category(brand)"]).coefficients] == [
        "category(brand)="
    ]
    frame = log.to_pandas().astype({"brand": "category"})
    assert [name[:6] for name in sw.fit(frame, features=["brand"]).coefficients] == ["brand="]
