import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import regression
from matplotlib.image import imread
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax.cli import main

X, y, w = regression(100, 10)
NAMES = ["=SUM(A1)", "$x^$", "<b>", *"defghij"]


@pytest.fixture
def table(tmp_path):
    pd.DataFrame(X * 10 + 3, columns=NAMES).assign(Y=y + 5, same=1.0, sick=y > 0).to_csv(
        tmp_path / "t.csv", sep=";", decimal=","
    )
    return str(tmp_path / "t.csv")


@pytest.mark.parametrize("method", ["ep", "laplace"])
def test_fit_reports_in_the_tables_units(table, method, capsys):
    assert main(["fit", table, "--target", "y", "--exclude", "sick", "--json", "--method", method]) == 0
    output = capsys.readouterr()
    result = json.loads(output.out)
    assert list(result["coefficients"]) == NAMES
    assert_allclose([c["estimate"] for c in result["coefficients"].values()], w / 10, atol=0.01)
    assert all(result["coefficients"][name]["selected"] for name in NAMES[:3])
    assert abs(result["intercept"]["estimate"] - (5 - 0.3 * w.sum())) < 3 * result["intercept"]["sd"] < 0.2
    assert result["comparison"]["sparse"]["probability"] > 0.9
    assert "same" in output.err


def test_fit_writes_files_in_which_names_stay_text(table, tmp_path, capsys):
    assert main(["fit", table, "--target", "Y", "--exclude", "sick", "--fdr", "--out", str(tmp_path / "out")]) == 0
    assert "3 predictors selected" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out" / "coefficients.csv", index_col=0)
    assert written.index[:3].tolist() == ["'=SUM(A1)", "$x^$", "<b>"]
    posterior = svl.load(tmp_path / "out" / "posterior.svl")
    assert_allclose(posterior.estimate["coefficients"], written["estimate"][:10])
    assert_allclose(posterior.interval()[0]["coefficients"], written["low"][:10])
    assert imread(tmp_path / "out" / "coefficients.png").std() > 0
    backwards = pd.DataFrame(X, columns=NAMES).iloc[:, ::-1]
    predicted = posterior.predict(lambda p, rows: rows @ p["coefficients"], backwards)
    assert_allclose(predicted.mean, X @ written["estimate"][:10])


@pytest.mark.slow
def test_fit_takes_a_binary_target(table, capsys):
    assert main(["fit", table, "--target", "sick", "--exclude", "Y", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["noise_sd"] is None
    assert np.sign([result["coefficients"][name]["estimate"] for name in NAMES[:3]]).tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit {} --target weight", "weight"),
        ("fit {}.missing --target y", "does not exist"),
        ("fit {}", "--target"),
        ("fit {} --target y --method laplace --fdr", "--fdr"),
        ("sweep --precision 1,x", "--precision"),
        ("sweep --sparsity 2", "sparsity"),
        ("paper --out {}/inside", "Not a directory"),
    ],
)
def test_errors_are_one_line(table, arguments, cause, capsys):
    assert main(arguments.format(table).split()) != 0
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert cause in output.err


def test_help_imports_nothing_heavy():
    script = "import sys; from sparsevl_jax.cli import main; main(['fit', '--help']); assert 'numpy' not in sys.modules"
    assert (
        "--target" in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


@pytest.mark.slow
def test_sweep_by_ep(tmp_path, capsys):
    arguments = "sweep --precision 1 --sparsity 0.5,0.9 --n-datasets 30 --n-obs 24 --n-params 32 --method ep --out"
    assert main([*arguments.split(), str(tmp_path / "sweep.nc")]) == 0
    assert "0 of 60 failed" in capsys.readouterr().out
    assert 0.92 < xr.load_dataset(tmp_path / "sweep.nc")["tnr"].mean() < 0.98


@pytest.mark.slow
def test_paper_writes_the_whole_study(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--n-datasets", "3"]) == 0
    out, log = capsys.readouterr()
    assert "claims hold" in out.splitlines()[0]
    assert str(tmp_path / "report.md") in out.splitlines()[-1]
    assert "\r" not in log  # as a progress bar would write
    assert len(list(tmp_path.glob("*.png"))) == 10
    assert xr.load_dataset(tmp_path / "sweep_32x32.nc")["delta_f"].shape == (9, 10, 3)
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| ΔF rises with sparsity | holds |" in report
    assert "nan" not in report.split()


@pytest.mark.parametrize(
    "options", [[], ["--groups", "--robust"], pytest.param(["--method", "gibbs"], marks=pytest.mark.slow)], ids=" ".join
)
@pytest.mark.slow
def test_fit_gives_a_verdict_on_each_categorical_column(options, tmp_path, capsys):
    level, path = np.arange(100), str(tmp_path / "t.csv")
    columns = {"site": [f"s{k}" for k in level % 10], "arm": [f"a{k}" for k in level // 25], "dose": X[:, 0]}
    pd.DataFrame(columns).assign(y=y - X[:, 1:] @ w[1:] + level // 25 % 2).to_csv(path, index=False)
    assert main(["fit", path, "--target", "y", "--json", *options]) == 0
    factors = json.loads(capsys.readouterr().out)["factors"]
    assert {name: (one["levels"], one["selected"]) for name, one in factors.items()} == {
        "site": (10, False),
        "arm": (4, True),
    }
    assert main(["fit", path, "--target", "y", *options]) == 0
    assert "each as a whole" in capsys.readouterr().out
