"""SNV and derivatives on awkward curves and grids."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

from flmmar import DataWarning
from flmmar.remedies import SNV, Derivative

UNEVEN = np.r_[np.arange(0, 10, 0.25), np.arange(10, 200, 10)]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_an_odd_window_on_an_even_grid_is_scipys(order):
    X = np.random.default_rng(0).normal(size=(3, 40))
    found = Derivative(order, 9, 850 + 2 * np.arange(40)).fit_transform(X)
    np.testing.assert_allclose(found, savgol_filter(X, 9, order + 1, order, 2.0), atol=1e-10)


@pytest.mark.parametrize("window", [4, 5, 6])
@pytest.mark.parametrize("grid", [np.arange(30.0), UNEVEN, UNEVEN[::-1]])
def test_polynomials_are_exact(window, grid):
    np.testing.assert_allclose(Derivative(1, window, grid).fit_transform([grid**2])[0], 2 * grid, atol=1e-6)
    np.testing.assert_allclose(Derivative(2, window, grid).fit_transform([grid**3])[0], 6 * grid, atol=1e-6)


def test_an_even_window_does_not_move_a_peak():
    grid = np.arange(-15.0, 16)
    (slope,) = Derivative(window=6, grid=grid).fit_transform([np.exp(-(grid**2) / 8)])
    np.testing.assert_allclose(slope, -slope[::-1], atol=1e-12)


def test_a_peak_in_the_dense_part_of_a_grid_is_kept():
    curve = np.exp(-((UNEVEN - 5) ** 2) / 4)
    (slope,) = Derivative(grid=UNEVEN).fit_transform([curve])
    np.testing.assert_allclose(slope, -(UNEVEN - 5) / 2 * curve, atol=0.03)


def test_an_older_derivative_says_when_its_output_has_changed():
    fitted = Derivative(grid=UNEVEN).fit([UNEVEN])
    del fitted._fits_on_own_grid
    with pytest.warns(DataWarning, match="fitted again"):
        fitted.transform([UNEVEN])


def test_flat_curves_are_named_and_removing_them_works():
    X = np.random.default_rng(0).normal(size=(5, 8))
    X[[1, 3]] = 0.1
    with pytest.raises(ValueError, match="rows 1, 3 are flat. Remove them"):
        SNV().fit_transform(X)
    frame = pd.DataFrame(X, list("abcde"))
    with pytest.raises(ValueError, match="row 'b' is flat"):
        SNV().fit_transform(frame[:3])
    np.testing.assert_allclose(SNV().fit_transform(frame.drop(["b", "d"])).std(axis=1, ddof=1), 1)
