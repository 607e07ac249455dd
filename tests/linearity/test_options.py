"""Covariates, several predictors, a given slope, the adaptive statistic and inference."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge

import flmmar
from flmmar import FPCA, ImputedRegressor, SimplifiedRegressor, check_missingness, linearity_test
from flmmar.core.curves.grids import quadrature_weights
from flmmar.simulation import CustomScenario, Scenario, Simulated, rejection_table, run_study, squared_norm

COARSE = np.linspace(0, 1, 31)
pytestmark = pytest.mark.filterwarnings("ignore:.*observance probabilities")


@pytest.fixture
def columns():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"age": rng.uniform(20, 70, 60), "site": rng.choice(list("abc"), 60)})


@pytest.mark.parametrize("statistic", ["pcvm", "adaptive"])
@pytest.mark.parametrize("estimator", ["imputed", "ipw_lasso", "pls", "ridge", "pspline", Ridge()])
def test_covariates_are_unpenalised_and_have_no_units(estimator, statistic, data, columns):
    def pvalue(y, covariates):
        options = dict(estimator=estimator, statistic=statistic, n_resamples=49, rng=0)
        return linearity_test(data.X, y, covariates=covariates, **options).pvalue

    assert pvalue(data.y, columns) == pvalue(data.y, columns.assign(age=1e6 - 365 * columns.age))
    assert pvalue(data.y, columns) == pvalue(data.y + 3 * columns.age + 50 * (columns.site == "b"), columns)


def test_the_reference_level_does_not_matter(data, columns):
    recoded = columns.assign(site=pd.Categorical(columns.site, list("cab")))[["site", "age"]]
    one, other = (
        linearity_test(data.X, data.y, covariates=frame, estimator="ipw", rng=0) for frame in (columns, recoded)
    )
    assert one.statistic == pytest.approx(other.statistic) and one.pvalue == other.pvalue


@pytest.mark.slow
def test_a_confounder_makes_the_plain_test_reject_until_it_is_passed():
    def scenario(passed):
        def draw(rng):
            data = Scenario(grid=COARSE).draw(rng)
            dose = squared_norm(data.X, COARSE) + rng.normal(size=100)
            return Simulated(data.X, data.y + 0.05 * dose, covariates=dose if passed else None)

        return CustomScenario({"passed": passed}, draw)

    study = run_study([scenario(False), scenario(True)], n_samples=300, n_resamples=99, n_jobs=1)
    without, passed = rejection_table(study).rejection_rate
    assert without > 0.8 and 0.015 < passed < 0.095


def test_several_predictors_have_their_own_grids_and_units():
    rng, grid = np.random.default_rng(0), np.linspace(0, 2, 15) ** 2
    first, second = Scenario(300, grid=COARSE).draw(rng), rng.normal(size=(300, 15)).cumsum(axis=1)
    y = first.y + 0.05 * np.trapezoid(second, grid)
    X, grids = {"a": first.X, "b": second}, {"a": COARSE, "b": grid}
    result = linearity_test(X, y, grid=grids, rng=0)
    model = result.estimator
    assert np.trapezoid(model.slope_["b"], grid) == pytest.approx(0.2, rel=0.1)
    integrals = sum(np.trapezoid(X[key] * model.slope_[key], grids[key]) for key in X)
    np.testing.assert_allclose(model.predict(X), model.intercept_ + integrals)
    assert linearity_test([first.X, 1e4 * second], y, grid=[7 * COARSE, grid], rng=0).pvalue == result.pvalue
    assert model.slope_band()[0]["b"].shape == (15,)


@pytest.mark.parametrize("statistic", ["pcvm", "adaptive"])
def test_a_given_slope_is_tested_as_given(statistic):
    data = Scenario(100).draw(0)
    true, zero = (linearity_test(data.X, data.y, slope=slope, statistic=statistic, rng=0) for slope in (data.slope, 0))
    errors = (data.y - np.trapezoid(data.X * data.slope, data.grid))[~np.isnan(data.y)]
    np.testing.assert_allclose(true.residuals, errors - errors.mean())
    assert zero.pvalue < 0.01 < true.pvalue and "given slope is rejected" in zero.summary()


def test_the_studentised_statistic_follows_its_formula(data):
    result = linearity_test(data.X, data.y, estimator=SimplifiedRegressor(n_components=3), statistic="pcvm_studentized")
    scores, e = FPCA(3).fit_transform(data.X)[~np.isnan(data.y)], result.residuals
    design, A = sm.add_constant(scores), flmmar.angle_matrix(scores)
    M = np.eye(len(e)) - design @ np.linalg.pinv(design)
    assert result.statistic == pytest.approx(e @ A @ e / (np.diag(M @ A @ M) @ e**2))


@pytest.mark.slow
def test_statistics_with_parts_hold_their_size_and_adaptive_sees_the_second_component():
    def bend(X, t):
        return (np.trapezoid(X * np.sqrt(2) * np.cos(np.pi * t), t) / 0.3) ** 2

    scenarios = [Scenario(grid=COARSE, delta=delta, deviation=bend) for delta in (0, 0.04)]
    statistics = ["pcvm", "adaptive", "random_projections"]
    table = rejection_table(run_study(scenarios, statistics=statistics, n_samples=300, n_resamples=199, n_jobs=1))
    size, power = table.rejection_rate.to_numpy().reshape(2, 3)
    assert ((size > 0.015) & (size < 0.095)).all() and power[1] > 0.5 > 0.25 > power[0]


def test_imputed_responses_do_not_shrink_the_standard_errors(data, columns):
    table = ImputedRegressor(n_components=3).fit(data.X, data.y, columns).coefficient_table()
    design = np.column_stack(
        [np.ones(60), pd.get_dummies(columns, drop_first=True, dtype=float), FPCA(3).fit_transform(data.X)]
    )
    reference = sm.OLS(data.y, design, missing="drop").fit(cov_type="HC3", use_t=True)
    assert list(table.index) == ["const", "age", "site[b]", "site[c]", "PC1", "PC2", "PC3"]
    np.testing.assert_allclose(table[["coef", "std err"]].T, [reference.params, reference.bse])
    np.testing.assert_allclose(table.iloc[:, -2:], reference.conf_int())


@pytest.mark.slow
def test_bands_and_intervals_cover():
    bands, responses = [], []
    for seed in range(250):
        data = Scenario(200, grid=COARSE).draw(seed)
        model = ImputedRegressor().fit(data.X, data.y)
        functions = FPCA(len(model.selected_)).fit(data.X).components_
        target = functions @ (data.slope * quadrature_weights(COARSE)) @ functions
        lower, upper = model.slope_band(n_resamples=300, rng=seed)
        bands.append(((lower <= target) & (target <= upper)).all())
        lower, upper = model.impute_interval(data.X, data.y)
        responses += list(((lower <= data.y_complete) & (data.y_complete <= upper))[np.isnan(data.y)])
    assert 0.91 <= np.mean(bands) <= 0.995 and 0.94 < np.mean(responses) < 0.96


@pytest.mark.parametrize("selection", ["cv", "lasso", "pls", "ridge", "pspline"])
def test_the_pointwise_band_lies_inside_the_simultaneous_one(selection, data):
    model = ImputedRegressor(selection, random_state=0).fit(data.X, data.y)
    wide, narrow = model.slope_band(rng=0), model.slope_band(pointwise=True, rng=0)
    assert (np.diff([wide[0], narrow[0], model.slope_, narrow[1], wide[1]], axis=0) > 0).all()


def test_the_summary_warns_only_where_curves_have_no_chance():
    data = Scenario(200).draw(0)
    censored = np.where(data.X.mean(axis=1) < 0.7, data.y_complete, np.nan)
    assert "is almost zero" in linearity_test(data.X, censored).summary()
    assert "is almost zero" not in linearity_test(data.X, data.y).summary()
    assert check_missingness(data.X, censored, rng=0).pvalue < 0.01
    assert check_missingness(data.X, data.y_complete, rng=0).pvalue == 1
