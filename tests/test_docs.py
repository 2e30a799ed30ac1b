"""Every Python example of the manual runs, and so does every notebook."""

import re
from pathlib import Path

import nbformat
import pytest
from helpers import assert_runs_in_a_fresh_interpreter
from nbclient import NotebookClient

import sparsevl_jax as svl

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"in-jax", "methods", "groups", "sweeps", "2_the_paper", "3_your_own_model", "4_a_group_study"}
SLOW |= {"dynamic", "simulation", "5_a_sparse_network"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def cases(paths):
    return [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in paths]


@pytest.mark.parametrize("page", cases(filter(examples, PAGES)))
def test_examples_run_at_default_settings(page, tmp_path):
    assert_runs_in_a_fresh_interpreter("\n".join(examples(page)), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [name for name in (*dir(svl.Posterior), *svl.Posterior.__annotations__) if not name.startswith("_")]
    assert [name for name in (*svl.__all__, *members) if f"`{name}" not in reference] == []


@pytest.mark.parametrize("path", cases(sorted((ROOT / "notebooks").glob("*.ipynb"))))
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "notebooks are stored without outputs"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
