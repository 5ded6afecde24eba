import json
import os
import subprocess
import sys

import polars as pl
import pytest

from tests.shops import EXAMPLES

LOG = EXAMPLES / "shop_log.csv.gz"


def test_from_a_log_to_a_simulation(cli, tmp_path):
    status, out, _ = cli("fit", LOG, "--feature", "rating", "--out", tmp_path, "--json")
    fitted = json.loads(out)
    assert (status, fitted["position_effects"]["1"]) == (0, 1.0)
    assert fitted["position_effects"]["3"] == pytest.approx(0.55, abs=0.08)
    best = json.loads(cli("optimize", tmp_path / "model.json", "--json")[1])
    assert best["items"] == fitted["forecast"]["items"]
    size = ["--products", 12, "--slots", 3, "--horizon", 3000, "--runs", 4, "--batch", 10]
    run = json.loads(
        cli("simulate", tmp_path / "model.json", *size, "--out", tmp_path, "--json")[1]
    )
    regret = {row["policy"]: row["regret"] for row in run["policies"]}
    curves = pl.read_csv(tmp_path / "regret.csv").filter(round=3000)
    assert dict(curves.select("policy", "mean_regret").rows()) == pytest.approx(regret)
    assert regret["auto"] < regret["random"] / 2
    assert "about your slots" in (tmp_path / "fit-report.html").read_text()


def test_optimize_takes_names_json_and_tables(cli, tmp_path):
    market = {"appeal": [0.25, 0.4, 0.8], "position_effects": [1, 0.5], "revenue": [0.8, 0.75, 0.5]}
    (tmp_path / "market").write_text(json.dumps(market, indent=1), encoding="utf-16")
    (tmp_path / "table").write_text("price,1,2\n.8,.25,.125\n.75,.4,.2\n.5,.8,.4\n")
    for source in ("example-1", tmp_path / "market", tmp_path / "table"):
        assert "0.277778" in cli("optimize", source)[1]
    ruled = cli("optimize", "example-1", "--pin", "0=1", "--exclude", "1", "--json")[1]
    assert json.loads(ruled)["items"] == ["2", "0"]


def test_a_researchers_own_policy_runs_from_the_command_line(cli, tmp_path):
    policies = ["--policy", "tests.test_simulator:AlwaysFirst", "--policy", "tlr-ucb"]
    out = cli("simulate", "example-1", *policies, "--horizon", 100, "--runs", 1, "--out", tmp_path)[
        1
    ]
    assert "AlwaysFirst" in out
    assert "tlr-ucb (reconstruction)" in out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit missing.csv --out out", "missing.csv: No such file"),
        ("fit LOG --where colour=red --out out", "Unknown column 'colour'"),
        ("fit LOG --where red --out out", "COLUMN=VALUE"),
        ("fit LOG --out nan.json", "it is a file"),
        ("reproduce --runs 100001 --out out", "100,000"),
        ("optimize hotel", "Did you mean 'hotels'"),
        ("optimize nan.json", "attraction[0, 1] is NaN"),
        ("optimize shape.json", "attractions for 1 products but revenues for 2"),
        ("optimize negative.csv", "row 2, column '1': '-0.1' is negative"),
        ("optimize example-1 --slots 3", "only 2"),
        ("simulate example-1 --policy ucb --out out", "Unknown policy 'ucb'"),
        ("reproduce --log LOG --out out", "random_bool"),
        ("export missing.db --out log.csv", "no such file"),
        ("serve negative.csv --port 0", "number of slots"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, command, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nan.json").write_text('{"attraction": [[1, NaN]], "revenue": [1]}')
    (tmp_path / "shape.json").write_text('{"attraction": [[1]], "revenue": [1, 2]}')
    (tmp_path / "negative.csv").write_text("item,price,1\na,2,-0.1\n")
    status, out, error = cli(*(LOG if word == "LOG" else word for word in command.split()))
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def python(*arguments, **env):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | env)


def test_help_imports_nothing_heavy():
    imports = python("-X", "importtime", "-m", "slotwise", "--help").stderr
    assert "typer" in imports
    assert not any(heavy in imports for heavy in ("numpy", "numba", "polars", "fastapi"))
