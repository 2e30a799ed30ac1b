"""The manual's examples print what it shows, the notebooks run, and the reference is whole."""

import importlib
import inspect
import re

import examples
import nbformat
import pytest
from examples import NOTEBOOKS, PAGES, ROOT

import sparsevl_jax as svl
from sparsevl_jax import numpyro, sklearn

QUICK = {"README", "vba", "tables", "equations"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem not in QUICK)) for p in PAGES if examples.of(p)],
)
def test_examples_print_what_the_page_shows(page, tmp_path, shared_compilations):
    for example, printed in zip(examples.of(page), examples.run(page, tmp_path), strict=True):
        assert examples.agree(example["printed"] or "", printed), f"{example[0]}\nbut it printed\n{printed}"


def test_an_output_that_has_changed_is_noticed():
    shown = "converged (12 iterations)\nw[3]  -1.52  0.0012\n"
    assert examples.agree(shown, "converged (14 iterations)\nw[3] -1.53 1e-05")
    for old, new in [("-1.52", "-1.7"), ("-1.52", "1.52"), ("w[3]", "w[4]"), ("converged", "stalled"), (shown, "")]:
        assert not examples.agree(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", [*PAGES, ROOT / "benchmarks" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_overview():
    overview = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for name in (*dir(svl.Posterior), *svl.Posterior.__annotations__) if not name.startswith("_")]
    assert [name for name in (*svl.__all__, *members) if f"`{name}" not in overview] == []


def test_every_public_name_states_its_arguments_and_has_an_example():
    public = [
        getattr(module, name) for module in (svl, svl.catalogue, svl.plots, numpyro, sklearn) for name in module.__all__
    ]
    public += [svl.Dynamic.states, *(one for name, one in vars(svl.Posterior).items() if not name.startswith("_"))]
    for one in filter(callable, public):
        assert ">>> " in one.__doc__, one
        if one not in (svl.Posterior, svl.Status, svl.ConvergenceWarning, svl.Poisson):  # these take none
            stated = " ".join(re.findall(r"^    ([\w*, ]+):", inspect.getdoc(one), re.MULTILINE))
            assert {*inspect.signature(one).parameters} - {"self"} <= {*re.findall(r"\w+", stated)}, one


def test_every_benchmark_has_its_line():
    listed = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "benchmarks" / "README.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(path.stem for path in (ROOT / "benchmarks").glob("*/*.py"))


def test_every_heuristic_can_still_be_left_off(monkeypatch):
    """Code that has gone must not pass for code without effect."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    trials = importlib.import_module("trials").TRIALS
    for heuristic in importlib.import_module("left_off").HEURISTICS:
        names = vars(importlib.import_module(heuristic.import_path))
        assert callable(eval(heuristic.instead, dict(names))) == callable(names[heuristic.title]), heuristic.name
        for file, _, test in (name.partition(":") for name in heuristic.trials if name not in trials):
            assert hasattr(importlib.import_module(file), f"test_{test}")


def has_a_figure(notebook):
    return any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_small_and_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert has_a_figure(notebook)
    assert path.stat().st_size < 400_000
    assert not [one for one in outputs if one.get("name") == "stderr"]  # warnings hold a machine's paths
    assert not re.search(r"/(home|tmp|usr|root|Users)/\w", str([one | {"data": None} for one in outputs]))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch, shared_compilations):
    monkeypatch.delenv("MPLBACKEND")
    assert has_a_figure(examples.executed(path, tmp_path))
