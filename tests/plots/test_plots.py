"""Plots and cards show the result's own numbers, and users' text as text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.linear_model import Ridge

from flmmar import FPCA, linearity_test, plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["curves", "slopes", "null_distribution", "process", "residuals", "observance", "curvature"]
)
def test_each_plot_draws_on_the_given_axes(name, data):
    _, ax = plt.subplots()
    assert getattr(plots, f"plot_{name}")(linearity_test(data.X, data.y, n_resamples=50), ax=ax) is ax
    assert ax.lines and len(plt.get_fignums()) == 1


@pytest.mark.parametrize("calibration", ["plain", "strict"])
def test_the_process_is_the_cumulated_residuals(calibration, data):
    result = linearity_test(data.X, data.y, calibration=calibration, rng=0)
    residuals = result.residuals
    if result.guard:
        columns = np.column_stack([np.ones(60), FPCA(result.guard.width).fit_transform(data.X)])[~np.isnan(data.y)]
        residuals = residuals - columns @ np.linalg.lstsq(columns, residuals)[0]
    x, y = plots.plot_process(result).lines[-1].get_data()
    scores = result.sample.scores(np.arange(1))[result.sample.observed, 0]
    np.testing.assert_allclose(y, (scores <= x[:, None]) @ residuals / np.sqrt(len(scores)), atol=1e-12)


def test_the_overview_copes_with_unusual_results(data):
    results = [
        linearity_test(data.X, data.y, estimator=Ridge(), n_resamples=1),
        linearity_test(data.X, data.y_complete, slope=0),
        linearity_test({"a": data.X[:, :9], "b": data.X[:, 9:]}, data.y),
        linearity_test(np.outer(data.X[:, 0], data.grid), data.X[:, 0]),
    ]
    assert all(ax.lines for result in results for ax in result.plot().flat)


def test_users_text_stays_text(data):
    name = r"<script>$\oops$"
    bent = data.y + data.X[:, 5] ** 2
    result = linearity_test(data.X, bent, covariates={name: data.X[:, 5]}, n_resamples=20)
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    plots.plot_curvature(result).figure.canvas.draw()
    ax = plots.plot_slopes({name: result, "_hidden": result.estimator}, level=0.9)
    ax.figure.canvas.draw()  # would fail if the name were parsed as mathematics
    assert len(ax.get_legend().texts) == 2
