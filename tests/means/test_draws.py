"""`draw_imputations` against known distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

from flmmar import DataWarning, draw_imputations, estimate_mean

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def simulated(n):
    """Return curves, their level, a mask that hides high curves more often, and the generator."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 8)).cumsum(axis=1)
    level = X.mean(axis=1) / 1.8
    return X, level, rng.random(n) < expit(level / 2 - 0.3), rng


def test_the_draws_vary_as_the_posterior_of_a_regression():
    X, level, hidden, rng = simulated(600)
    y = np.where(hidden, np.nan, 3 * level + rng.normal(size=600))
    given = y.copy()
    draws = draw_imputations(X, y, 1000, rng=0)
    np.testing.assert_array_equal(y, given)
    assert draws.shape == (1000, 600) and (draws[:, ~hidden] == y[~hidden]).all()

    # Both for the mean and for the slope, the fit's uncertainty is about half of all the variance.
    design = np.column_stack([np.ones(600), X])
    for contrast in (np.ones(600), level):
        gradient = contrast[hidden] @ design[hidden]
        of_fit = gradient @ np.linalg.solve(design[~hidden].T @ design[~hidden], gradient)
        assert np.var(draws @ contrast) == pytest.approx(of_fit + np.sum(contrast[hidden] ** 2), rel=0.25)

    mean = estimate_mean(X, y, rng=0)
    assert abs(draws.mean() - mean.estimate) < 0.05 * mean.standard_error


def test_the_scatter_keeps_its_skew_and_grows_with_the_mean():
    X, level, hidden, rng = simulated(4000)
    spread = np.exp(level / 2)
    y = 3 * level + spread * (rng.exponential(size=4000) - 1)
    errors = (draw_imputations(X, np.where(hidden, np.nan, y), rng=0) - 3 * level) / spread
    for rows in (hidden & (level < 0), hidden & (level > 0)):
        assert errors[:, rows].std() == pytest.approx(1, abs=0.15) and np.median(errors[:, rows]) < -0.2


@pytest.mark.parametrize("dispersion", [0, 0.3])
@pytest.mark.parametrize("kind", ["counts", "exposure", "trials"])
def test_counts_are_whole_and_as_dispersed_as_the_data(kind, dispersion):
    X, level, hidden, rng = simulated(4000)
    sizes = np.ones(4000, int) if kind == "counts" else rng.integers(1, 20, 4000)
    if kind == "trials":
        chances = expit(level)
        concentration = 1 / (dispersion + 1e-9) - 1
        y = rng.binomial(sizes, rng.beta(concentration * chances, concentration * (1 - chances)))
        expected = sizes * chances
        variances = expected * (1 - chances) * (1 + dispersion * (sizes - 1))
        options = {"family": "binomial", "trials": sizes}
    else:
        expected = sizes * np.exp(1 + level / 2)
        y = rng.poisson(expected * rng.gamma(1 / (dispersion + 1e-9), dispersion + 1e-9, 4000))
        variances = expected + dispersion * expected**2
        options = {"family": "poisson", "exposure": sizes if kind == "exposure" else None}

    draws = draw_imputations(X, np.where(hidden, np.nan, y), rng=0, **options)
    assert (draws[:, ~hidden] == y[~hidden]).all() and (draws % 1 == 0).all() and draws.min() >= 0
    assert kind != "trials" or (draws <= sizes).all()
    errors = ((draws - expected) / np.sqrt(variances))[:, hidden]
    assert abs(errors.mean()) < 0.08 and errors.var() == pytest.approx(1, abs=0.15)


def test_classes_keep_their_labels_and_their_chances():
    X, level, hidden, rng = simulated(3000)
    labels = np.where(rng.random(3000) < expit(2 * level), "yes", "no")
    draws = draw_imputations(X, np.where(hidden, None, labels), 100, family="binomial", rng=0)
    assert set(draws.ravel()) == {"no", "yes"} and (draws[:, ~hidden] == labels[~hidden]).all()
    assert np.abs(np.mean(draws == "yes", axis=0) - expit(2 * level))[hidden].mean() < 0.06


@pytest.mark.parametrize("design", ["groups", "whole groups", "crossed", "order", "series", "classes", "counts"])
def test_imputed_rows_resemble_their_neighbours_as_real_ones_do(design):
    X, level, hidden, rng = simulated(3000)
    site, year = np.divmod(np.arange(3000), 30 if design == "crossed" else 6)
    errors = rng.normal(size=500)[site] + 0.7 * rng.normal(size=3000)
    options = {"groups": site}
    if design == "whole groups":
        hidden = hidden[::6][site]
    elif design == "crossed":
        errors += rng.normal(size=30)[year]
        options = {"groups": np.column_stack([site, year])}
    elif design in ("order", "series"):
        errors = lfilter([0.6], [1, -0.8], rng.normal(size=3000))
        series, time = np.divmod(np.arange(3000), 3000 if design == "order" else 500)
        options = {"order": time, "groups": series if design == "series" else None}

    y = errors + level
    if design == "classes":
        y, options = 1.0 * (y > 0), options | {"family": "binomial"}
    elif design == "counts":
        y, options = rng.poisson(5 * np.exp(y / 3)), options | {"family": "poisson"}

    def likeness(values, lag):
        has_gap = hidden[lag:] | hidden[:-lag]
        return np.corrcoef(values[lag:][has_gap], values[:-lag][has_gap])[0, 1]

    # The rows go in shuffled, so that nothing can depend on their order.
    rows = rng.permutation(3000)
    options = {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in options.items()}
    draws = draw_imputations(X[rows], np.where(hidden, np.nan, y)[rows], 10, rng=0, **options)[:, np.argsort(rows)]
    for lag in (1, 30):
        assert np.mean([likeness(draw, lag) for draw in draws]) == pytest.approx(likeness(y, lag), abs=0.06)
    assert likeness(y, 1) > 0.15  # so independent draws would fail


def test_replicates_get_one_draw_and_dropped_rows_keep_their_place():
    X, level, hidden, rng = simulated(60)
    unit = rng.permutation(np.repeat(np.arange(60), 3))
    y = np.where(hidden, np.nan, level + rng.normal(size=60))[unit]
    blank, with_response = np.flatnonzero(unit == np.argmin(hidden))[:2]
    without_response = np.flatnonzero(unit == np.argmax(hidden))[0]
    y[blank] = np.nan
    scans = X[unit]
    scans[[with_response, without_response], 2] = np.nan

    with pytest.warns(DataWarning, match=f"positions {without_response} stay missing"):
        draws = draw_imputations(scans, y, groups=unit, gaps="drop", rng=0)
    assert (draws[:, ~np.isnan(y)] == y[~np.isnan(y)]).all() and (draws[:, blank] == y[with_response]).all()
    assert np.flatnonzero(np.isnan(draws).any(axis=0)).tolist() == [without_response]
    assert (pd.DataFrame(draws.T).groupby(unit).nunique() == 1).all(axis=None)


def test_seeds_units_and_complete_data():
    X, level, hidden, rng = simulated(80)
    y = level + rng.normal(size=80)
    np.testing.assert_array_equal(draw_imputations(X, y, 3), [y, y, y])

    y[hidden] = np.nan
    draws = draw_imputations(X, y, rng=0)
    np.testing.assert_allclose(draw_imputations(1e6 * X, 1e-9 * y, rng=0), 1e-9 * draws, rtol=1e-5)
    assert not np.allclose(draw_imputations(X, y, rng=1), draws)
    with pytest.raises(ValueError, match="n_draws"):
        draw_imputations(X, y, 0)
    with pytest.warns(DataWarning, match="family='binomial'"):
        draw_imputations(X, np.sign(y))
