"""Standard errors and intervals where leverage is high, or where the fit is not least squares."""

import numpy as np
import pytest

import flmmar
from flmmar import DataWarning, GivenSlope, ImputedRegressor, IPWRegressor, SimplifiedRegressor
from flmmar.simulation import Scenario, remove_responses

GRID = np.linspace(0, 1, 21)


@pytest.mark.slow
@pytest.mark.parametrize("selection", ["pls", "ridge", "pspline"])
@pytest.mark.parametrize("kind", [SimplifiedRegressor, IPWRegressor])
def test_standard_errors_match_the_spread_over_fresh_errors(kind, selection):
    data, rng = Scenario(200, grid=GRID).draw(0), np.random.default_rng(1)
    dose, signal = rng.normal(size=200), np.trapezoid(data.X * data.slope, GRID) + 0 * data.y
    frozen = kind(selection, random_state=0).fit(data.X, data.y, dose).frozen()
    coefficients, errors, slopes, margins, covered = [], [], [], [], []
    for _ in range(600):
        y, new = signal + rng.normal(scale=0.1, size=(2, 200))
        model = frozen.fit(data.X, y, dose)
        table, (lower, upper) = model.coefficient_table(), model.predict_interval(data.X, dose)
        coefficients.append(table["coef"]), errors.append(table["std err"]), slopes.append(model.slope_)
        margins.append(model.slope_band(pointwise=True, n_resamples=128, rng=rng)[1] - model.slope_)
        covered.append(((lower < new) & (new < upper))[~np.isnan(new)].mean())
    # 600 draws give a standard deviation to 3%; a shrunken fit's bias adds a little to its residuals.
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(coefficients, axis=0), rtol=0.2)
    assert 0.92 < np.mean(np.abs(slopes - np.mean(slopes, axis=0)) < margins) < 0.98
    assert 0.94 < np.mean(covered) < 0.965


def test_pls_intervals_are_like_the_others_where_leverage_exceeds_one(data_file):
    data_file("aemet.rda")
    data = flmmar.datasets.fetch_aemet()
    models = [ImputedRegressor(way, grid=data.grid, random_state=0).fit(data.X, data.y) for way in ("cv", "pls")]
    usual, width = (np.median(np.diff(model.predict_interval(data.X), axis=0)) for model in models)
    assert 0.5 < width / usual < 2


def test_weighted_ridge_resamples_are_not_blown_up(data_file):
    data_file("tecator.rda")
    data = flmmar.datasets.fetch_tecator()
    y = remove_responses(data.X, data.y, 0.3, rng=8)
    with pytest.warns(DataWarning, match="replicates"):
        ridge, weighted = (
            flmmar.linearity_test(data.X, y, estimator=name, calibration="plain", rng=0)
            for name in ("ridge", "ipw_ridge")
        )
    assert np.median(weighted.null_distribution) < 3 * np.median(ridge.null_distribution)


@pytest.mark.parametrize("kind", [SimplifiedRegressor, ImputedRegressor])
def test_a_level_with_one_response_gets_no_test_and_honest_intervals(kind):
    covered = []
    for seed in range(100):
        data = Scenario(100, grid=GRID).draw(seed)
        rare = [np.flatnonzero(~np.isnan(data.y))[0], *np.flatnonzero(np.isnan(data.y))[:5]]
        site = {"site": np.where(np.isin(range(100), rare), "b", "a")}
        model = kind().fit(data.X, data.y, site)
        with pytest.warns(DataWarning, match=r"'site\[b\]' rest on single"):
            table = model.coefficient_table()
        assert table.loc["site[b]"].isna().tolist() == [False] + [True] * 5 and table.drop("site[b]").notna().all(
            axis=None
        )
        lower, upper = model.impute_interval(data.X, data.y, site)
        covered += list(((lower < data.y_complete) & (data.y_complete < upper))[rare[1:]])
    assert 0.9 < np.mean(covered) < 0.995


def test_a_level_with_two_responses_is_seldom_significant():
    pvalues = []
    for seed in range(200):
        data = Scenario(100, eta=None, grid=GRID).draw(seed)
        pvalues.append(ImputedRegressor().fit(data.X, data.y, np.arange(100) < 2).coefficient_table()["P>|t|"].iloc[1])
    assert np.mean(np.array(pvalues) <= 0.05) < 0.08


def test_a_given_slope_has_no_t_statistics(data):
    table = GivenSlope(data.slope).fit(data.X, data.y).coefficient_table()
    assert (
        table.filter(like="PC", axis=0).drop(columns="coef").isna().all(axis=None) and table.loc["const"].notna().all()
    )
