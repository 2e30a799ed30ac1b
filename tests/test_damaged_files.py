"""Stored results that were damaged, edited or pickled."""

import io
import pickle
import re
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, flat
from numpy.testing import assert_array_equal

import sparsevl_jax as svl

WIDE = svl.GaussianPrior(scale=100.0)
rng = np.random.default_rng(0)
x, noise = np.linspace(0, 1, 30), rng.standard_normal(30)


FIRST_RELEASE = Path(__file__).parent / "fixtures" / "released" / "0.1.0"


@pytest.fixture(params=["version 1", "today's"])
def stored(request, tmp_path):
    path = FIRST_RELEASE / "two_outputs.svl"
    if request.param == "today's":
        svl.load(path).save(path := tmp_path / "whole")
    return path.read_bytes()


def test_a_flipped_bit_is_harmless_or_refused(stored, tmp_path):
    def contents(data):
        (tmp_path / "fit").write_bytes(data)
        return flat(svl.load(tmp_path / "fit"))

    whole, refused, headers = contents(stored), 0, [m.start() for m in re.finditer(rb"\(500,\)|PK\x01\x02", stored)]
    places = [
        *rng.integers(len(stored), size=300),
        *(at + k for at in (*headers[:4], len(stored) - 46) for k in range(46)),
    ]
    for place in places:
        damaged = bytearray(stored)
        damaged[place] ^= 1 << place % 8
        try:
            assert_array_equal(contents(damaged), whole)
        except ValueError as error:
            refused += 1
            assert "damaged" in str(error)
    assert refused > len(places) / 2


@pytest.mark.parametrize(("old", "new"), [('"positive"', '"strange"'), ("[[], [2], [3]]", "[[], [3], [2]]")])
def test_an_edited_manifest_is_refused(stored, old, new, tmp_path):
    arrays = dict(np.load(io.BytesIO(stored)))
    text = arrays["manifest"].tobytes().decode()
    assert old in text
    np.savez(tmp_path / "fit.npz", **arrays | {"manifest": np.frombuffer(text.replace(old, new).encode(), np.uint8)})
    with pytest.raises(ValueError, match="damaged"):
        svl.load(tmp_path / "fit.npz")


@pytest.mark.filterwarnings("ignore:ignoring the damaged")
def test_a_flipped_bit_in_a_chunk_costs_only_its_time(tmp_path):
    def run():
        return svl.monte_carlo(lambda key: {"a": jnp.arange(600.0), "b": 2.0}, {}, repeats=1, checkpoint=tmp_path)

    expected = run()
    whole = next(tmp_path.glob("chunk-*")).read_bytes()
    directory = zipfile.ZipFile(io.BytesIO(whole)).start_dir
    for place in (whole.index(b"600)"), *range(directory, len(whole), 3)):
        for path in tmp_path.glob("chunk-*"):
            path.unlink()
        (tmp_path / "chunk-0.npz").write_bytes(whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :])
        assert run().identical(expected)


class Layer(eqx.Module):
    weight: jax.Array
    name: str = eqx.field(static=True, default="layer")


def test_a_pickled_posterior_keeps_its_module():
    post = svl.fit(lambda layer: layer.weight * x, 2 * x + noise, Layer(WIDE))
    data = pickle.dumps(post)
    assert b"format_version" in data
    assert isinstance(pickle.loads(data).estimate, Layer)
    assert_same_fit(pickle.loads(data), post, 0)
