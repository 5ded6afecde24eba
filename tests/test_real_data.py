"""Known answers on public data. The files are not in this repository: see `real_data`."""

import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import slotwise as sw
from tests.shops import EXAMPLES


def test_heating(real_data):
    wide = pl.read_csv(real_data("heating_data.csv.gz"))
    log = pl.concat(
        wide.select(
            page="idcase",
            item=pl.lit(kind),
            chosen=pl.col("depvar") == kind,
            ic=f"ic.{kind}",
            oc=f"oc.{kind}",
        )
        for kind in ("gc", "gr", "ec", "er", "hp")
    )
    model = sw.fit(log, features=["ic", "oc"], item_effects=False)
    assert model.log_likelihood == pytest.approx(-1095.237, abs=1e-3)
    assert model.coefficients == pytest.approx({"ic": -0.0062318, "oc": -0.0045800}, abs=2e-7)


def test_mode_canada_against_an_independent_fit(real_data):
    path, names = real_data("ModeCanada.csv.gz"), ["cost", "ivt", "ovt"]
    table = pl.read_csv(path)
    features, case, chosen = (
        table[names].to_numpy() / 100,
        table["case"].to_numpy() - 1,
        table["choice"].to_numpy(),
    )

    def minus_log_likelihood(beta):
        return np.log(np.bincount(case, np.exp(features @ beta))).sum() - chosen @ features @ beta

    direct = minimize(minus_log_likelihood, np.zeros(3))
    model = sw.fit(path, features=names, item_effects=False)
    assert model.log_likelihood == pytest.approx(-direct.fun)
    np.testing.assert_allclose(list(model.coefficients.values()), direct.x / 100, rtol=1e-4)


def test_open_bandit(real_data):
    with pytest.warns(sw.SlotwiseWarning, match="no page id"):
        model = sw.fit(real_data("obd_random_men.csv.gz"))
    assert (len(model.items), list(model.position_effects), model.converged) == (
        34,
        [1, 2, 3],
        True,
    )


def test_expedia_by_the_recipe(real_data):
    with pytest.warns(sw.SlotwiseWarning, match="Of the 379 .* 299 have exactly 1"):
        model = sw.fit(real_data("1000users"), method="click-rate", where={"random_bool": 1})
    effects = [model.position_effects[position] for position in (2, 3, 4, 6, 7, 8)]
    assert effects == pytest.approx([0.7680, 0.8132, 0.6136, 0.4091, 0.4674, 0.3786], abs=5e-5)
    assert not {5, 11, 17, 23} & set(model.position_effects)


def test_expedia_conditional_logit(real_data):
    log = pl.read_csv(real_data("1000users"), infer_schema_length=None)
    log = log.filter(pl.col("random_bool") == 1, pl.col("position") <= 10, pl.col("position") != 5)
    log = log.filter(pl.col("click_bool").sum().over("srch_id") == 1)
    model = sw.fit(
        log, features=["prop_starrating", "log(price_usd)", "promotion_flag"], item_effects=False
    )
    assert model.log_likelihood == pytest.approx(-394.9442, abs=1e-4)
    assert list(model.coefficients.values()) == pytest.approx([0.1360, -0.6824, 0.5065], abs=1e-4)
    assert list(model.standard_errors.values()) == pytest.approx([0.1179, 0.2447, 0.1987], abs=1e-4)
    effects = [1, 0.6952, 0.8527, 0.6244, 0.4118, 0.4384, 0.4953, 0.5216, 0.3351]
    assert list(model.position_effects.values()) == pytest.approx(effects, abs=1e-4)


def test_expedia_cut_short(real_data):
    model = sw.fit(real_data("training_set_VU_DM.csv"))
    assert (model.counts["incomplete_rows"], model.no_purchase_share) == (1, 0.5)


@pytest.mark.slow
def test_expedia_searches_go_through_a_running_service(real_data, serve):
    example, service = EXAMPLES / "expedia_searches.py", serve()
    path = real_data("1000users")
    said = subprocess.check_output([sys.executable, example, path, service.url], text=True)
    stats = service.get("stats", "search")
    jumps = re.findall(r"Prices that jumped.*", said)
    assert (stats["learned"], stats["not_shown"], stats["notes"]) == (668, 0, len(jumps))
    prices = pl.read_csv(path, columns=["prop_id", "price_usd"]).group_by("prop_id")
    wild = prices.agg(by=pl.max("price_usd") / pl.min("price_usd")).filter(pl.col("by") > 8)
    assert set() < set(map(int, re.findall(r"'(\d+)'", "".join(jumps)))) <= set(wild["prop_id"])
    assert service.get("estimates", "search")["price"]["high"] < 1
