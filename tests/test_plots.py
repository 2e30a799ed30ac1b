import catalogue_tasks
import jax
import numpy as np
import pytest
import xarray as xr
from helpers import regression
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sparsevl_jax as svl

X, y, _ = regression(30, 400)


@pytest.fixture(scope="module")
def post():
    return svl.fit(svl.Linear(X), y, svl.GaussianPrior(400, scale=np.r_[np.full(3, 3.0), np.full(397, 0.01)]))


@pytest.fixture
def ax():
    axes = Figure(layout="constrained").subplots()
    yield axes
    axes.figure.draw_without_rendering()  # fails on a label that is taken for mathematics


def test_many_coefficients_get_few_labels(post, ax):
    assert svl.plots.coefficients(post, names=[f"${i}^$" for i in range(400)], ax=ax) is ax
    assert sorted(text.get_text() for text in ax.texts) == ["$0^$", "$1^$", "$2^$"]
    assert_allclose(ax.lines[1].get_ydata(), post.estimate[:3])


def test_few_coefficients_get_a_row_each(post, ax):
    svl.plots.coefficients(post, names=["$a^$", "b", *[None] * 398], ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$a^$", "b"]
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], [bound[0] for bound in post.interval()])


def test_fit_shows_residuals(post, ax):
    svl.plots.fit(post, svl.Linear(X), y, x=np.arange(30), ax=ax)
    assert_allclose(ax.child_axes[0].lines[1].get_ydata(), y - X @ post.estimate, atol=1e-12)


@pytest.mark.parametrize("link", [lambda logit: logit, jax.nn.sigmoid], ids=["logits", "probabilities"])
def test_fit_draws_binary_data_against_probabilities(link, ax):
    x = np.linspace(-3, 3, 60)
    chosen = np.random.default_rng(0).logistic(size=60) < 2 * x
    post = svl.fit(lambda w: w * x, chosen, svl.GaussianPrior(scale=3.0), likelihood=svl.Bernoulli())
    svl.plots.fit(post, lambda w: link(w * x), chosen, x=x, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), jax.nn.sigmoid(post.estimate * x), atol=0.03)


def test_trace_ends_at_the_free_energy(post, ax):
    assert svl.plots.trace(post, ax=ax).lines[0].get_ydata()[-1] == post.free_energy


def test_comparison_puts_the_best_first(post, ax):
    dense = svl.fit(svl.Linear(X), y, svl.GaussianPrior(400, scale=np.ones(400)))
    svl.plots.comparison(svl.compare({"$dense^$": dense, "told": post}), ax=ax)
    assert ax.get_yticklabels()[0].get_text() == "told  (p = 1)"


def test_heatmap_centres_on_zero_and_leaves_out_failures(ax):
    values, dims = np.array([[[1.0, 99.0], [4.0, 4.0]]]), ("a", "b", "dataset")
    results = xr.Dataset({"delta_f": (dims, values), "failed": (dims, values > 50)}, {"a": [1], "b": [0.1, 0.2]})
    image = svl.plots.heatmap(results, ax=ax).images[0]
    assert (image.get_array().tolist(), image.get_clim()) == ([[1, 4]], (-4, 4))
    assert "1 failed" in image.colorbar.ax.get_ylabel()


def panels(figure):
    """Each row of an overview, as its axes."""
    figure.draw_without_rendering()
    pyplot.close(figure)
    return [one.axes for one in figure.subfigs]


@pytest.mark.slow
def test_the_overview_of_a_curve_has_its_fit_residuals_estimates_and_correlations():
    t = np.linspace(3, 0, 20)
    y = 1 + 2 * t + np.cos(9 * t)
    post = svl.fit(line := lambda w, t: w[0] + w[1] * t, y, svl.GaussianPrior(2, scale=9.0), args=(t,))
    (of_fit, of_residuals), (of_estimates, of_correlations, _) = panels(svl.plots.overview(post, line, y, (t,)))
    assert_allclose(of_fit.lines[1].get_data(), [t[::-1], line(post.estimate, t[::-1])])
    assert_allclose(of_residuals.lines[1].get_ydata(), (y - line(post.estimate, t))[::-1])
    assert len(of_estimates.get_yticklabels()) == 2
    assert_allclose(of_correlations.images[0].get_array()[0, 1], post.native_cov()[0, 1] / post.sd.prod(), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q_learning", "two_step"])
def test_the_overview_of_a_learner_has_a_row_for_each_column_and_the_states(name):
    task = catalogue_tasks.TASKS[name]()
    data = task.simulate(jax.random.key(0))
    of_series, _, (of_states,) = panels(svl.plots.overview(task.fit(data), task.model.g, data.y, data.args))
    observed, predicted = (line.get_ydata() for line in of_series[0].lines)
    assert len(of_series) == 6 and len(of_states.lines) >= 3
    assert {*observed} == {0, 1} and np.corrcoef(observed, predicted)[0, 1] > 0.3


@pytest.mark.slow
def test_the_overview_does_not_take_the_output_of_a_log_density_for_a_prediction():
    likelihood = svl.LogLikelihood(lambda eta, y: -((y - np.e**eta) ** 2))
    post = svl.fit(g := lambda w: w + 0 * y, y, svl.GaussianPrior(), likelihood=likelihood)
    assert panels(svl.plots.overview(post, g, y))[0] == []
