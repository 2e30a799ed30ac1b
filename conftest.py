"""What the docstrings' examples take for granted: the imports that the reference names, and a folder to write in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparsevl_jax as svl

SLOW_EXAMPLES = {
    "SMC",
    "NUTS",
    "Gibbs",
    "Auto",
    "Importance",
    "fit_group",
    "recover",
    "expected_information",
    "overview",
    "recovery",
    "confusion",
    "sweep",
    "heatmap",
}


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem) and item.name.rpartition(".")[2] in SLOW_EXAMPLES:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _around_an_example(request, doctest_namespace):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, svl=svl)
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    with jax.enable_x64(False):
        yield
