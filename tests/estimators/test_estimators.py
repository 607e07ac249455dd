"""The estimators against slow, literal versions of their formulas."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, lasso_path
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import flmmar
from flmmar import FPCA, ImputedRegressor, IPWRegressor, SimplifiedRegressor
from flmmar.core.curves.grids import bspline_basis, quadrature_weights
from flmmar.core.sample.observance import nadaraya_watson
from flmmar.estimators.cutoffs import joint_cutoff_errors
from flmmar.estimators.lasso import lasso_select
from flmmar.estimators.penalized import Ridge
from flmmar.io.arguments.validation import make_sample
from flmmar.plugins.builtin import PAPER_ESTIMATORS
from flmmar.resampling.multipliers import mammen
from flmmar.simulation import Scenario, squared_norm
from flmmar.statistics.pcvm import PCvM

KINDS = [SimplifiedRegressor, ImputedRegressor, IPWRegressor]
pytestmark = pytest.mark.filterwarnings("ignore:.*observance probabilities")


def regress(scores, y, rows, columns):
    design = np.column_stack([np.ones(len(y)), scores[:, list(columns)]])
    return design @ np.linalg.lstsq(design[rows], y[rows])[0]


def two_stages(scores, y, weights, first, second, without=-1):
    kept = np.arange(len(y)) != without
    fitted = regress(scores, y, kept & ~np.isnan(y), first)
    if weights is None:
        return fitted
    return regress(scores, weights * np.nan_to_num(y) + (1 - weights) * fitted, kept, second)


def weights_of(model, y):
    return None if type(model) is SimplifiedRegressor else ~np.isnan(y) / getattr(model, "observance_", 1.0)


@pytest.mark.parametrize("n, m", [(80, 30), (20, 3000)])
def test_components_solve_the_weighted_eigenproblem_on_an_uneven_grid(n, m):
    rng = np.random.default_rng(0)
    grid, X = np.sort(rng.random(m)), rng.normal(size=(n, m)).cumsum(axis=1)
    fpca, centred = FPCA(5, grid).fit(X), X - X.mean(axis=0)
    for function, variance in zip(fpca.components_, fpca.explained_variance_, strict=True):
        image = np.trapezoid(centred * function, grid) @ centred / n
        np.testing.assert_allclose(image, variance * function, atol=1e-9 * variance)
        assert np.trapezoid(function**2, grid) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind, nested", [(KINDS[0], True), *((k, n) for k in KINDS[1:] for n in (True, False))])
def test_cutoffs_are_those_of_brute_force_leave_one_out(kind, nested, seed):
    data = Scenario(n=40, slope=1, eta=0.5).draw(seed)
    X, y = data.X, data.y
    model = kind(max_components=6, **({} if nested else {"nested": False})).fit(X, y)
    scores, weights, seen = FPCA(6).fit_transform(X), weights_of(model, y), np.flatnonzero(~np.isnan(y))

    def error(first, second):
        return np.mean([(y[i] - two_stages(scores, y, weights, range(first), range(second), i)[i]) ** 2 for i in seen])

    errors = np.array([[error(first, second) for first in range(1, 7)] for second in range(1, 7)])
    if weights is not None:
        closed_form = joint_cutoff_errors(np.column_stack([np.ones(40), scores]), y, weights, 1)
        np.testing.assert_allclose(closed_form, errors, rtol=1e-8)
    first, second = model.tuning_[0], model.tuning_[-1]
    allowed = errors[np.triu_indices(6)] if nested else errors
    assert errors[second - 1, first - 1] == pytest.approx(allowed.min(), rel=1e-8)
    assert first >= second or not nested
    np.testing.assert_allclose(model.predict(X), two_stages(scores, y, weights, range(first), range(second)))


@pytest.mark.parametrize("seed", range(8))
def test_lasso_selection_is_scikit_learns_with_the_one_standard_error_rule(seed):
    rng = np.random.default_rng(seed)
    scores, folds = rng.normal(size=(60, 8)) / np.arange(1, 9), rng.permutation(60) % 10
    y = 5 + scores @ rng.normal(size=8) + 0.2 * rng.normal(size=60)
    largest, spreads = np.abs((y - y.mean()) @ scores).max() / 60, scores.std(axis=0)
    penalties = largest * (1 + 1e-9) * np.geomspace(1, 1e-3 * spreads.min() / spreads.max(), 100)

    def path(rows):
        return lasso_path(scores[rows] - scores[rows].mean(0), y[rows] - y[rows].mean(), alphas=penalties, tol=1e-12)[1]

    errors = []
    for held in (folds == fold for fold in range(10)):
        predicted = y[~held].mean() + (scores[held] - scores[~held].mean(0)) @ path(~held)
        errors.append(np.mean((y[held, None] - predicted) ** 2, axis=0))
    mean, error = np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1) / np.sqrt(10)
    chosen = np.argmax(mean <= (mean + error)[mean.argmin()])
    expected = np.flatnonzero(path(folds >= 0)[:, chosen])
    np.testing.assert_array_equal(lasso_select(np.ones((60, 1)), scores, y, folds), expected)


@pytest.mark.parametrize("name", PAPER_ESTIMATORS)
def test_the_bootstrap_equals_literal_refits(name, data):
    drawn = []

    def recorded(rng, shape):
        drawn.append(mammen(rng, shape))
        return drawn[-1]

    result = flmmar.linearity_test(
        data.X, data.y, estimator=name, multiplier=recorded, n_resamples=20, rng=0, calibration="plain"
    )
    model, seen, scores = result.estimator, ~np.isnan(data.y), FPCA(15).fit_transform(data.X)
    first, second = (range(k) if isinstance(k, int) else k for k in (model.tuning_[0], model.tuning_[-1]))

    def residuals(y):
        return (y - two_stages(scores, y, weights_of(model, y), first, second))[seen]

    own, resamples = residuals(data.y), np.tile(data.y, (20, 1))
    resamples[:, seen] += (drawn[-1] - 1) * own
    values = PCvM(scores[seen][:, list(second)])(np.array([own, *map(residuals, resamples)]))
    np.testing.assert_allclose([result.statistic, *result.null_distribution], values, rtol=1e-8)
    assert result.pvalue == (1 + np.sum(values[1:] >= values[0])) / 21


def test_imputed_equals_simplified_with_equal_components(data):
    slopes = [kind(n_components=4).fit(data.X, data.y).slope_ for kind in KINDS[:2]]
    np.testing.assert_allclose(*slopes, atol=1e-10)


def test_an_empty_lasso_selection_fits_the_mean_and_indexes_by_the_first_component(data):
    noise = np.where(np.isnan(data.y), np.nan, np.random.default_rng(0).normal(size=60))
    result = flmmar.linearity_test(data.X, noise, estimator="simplified_lasso", rng=0, calibration="plain")
    assert result.estimator.selected_.size == 0 and result.components.tolist() == [0]
    np.testing.assert_allclose(result.fitted, np.nanmean(noise))


def test_nadaraya_watson_follows_its_formula_and_cross_validates(data):
    model, seen = IPWRegressor().fit(data.X, data.y), ~np.isnan(data.y)
    squares = np.array([squared_norm(data.X - curve, data.grid) for curve in data.X])

    def smooth(bandwidth, leave_out=False):
        kernel = np.exp(-squares / (2 * bandwidth**2)) * (1 - leave_out * np.eye(60))
        return kernel @ seen / kernel.sum(axis=1)

    np.testing.assert_allclose(model.observance_, smooth(model.bandwidth_))
    errors = [np.mean((seen - smooth(model.bandwidth_ * 64 ** (step / 15), True)) ** 2) for step in (0, -1, 1)]
    assert np.argmin(errors) == 0


def test_the_large_sample_observance_estimate_is_close_to_the_truth():
    data = Scenario(n=6000).draw(0)
    truth = 1 / (1 + np.exp(-squared_norm(data.X, data.grid)))
    assert np.abs(nadaraya_watson(make_sample(data.X, data.y))[0] - truth).mean() < 0.04


def test_own_probabilities_are_bounded_with_a_warning(data):
    given = np.where(np.arange(60) < 5, 1e-9, 0.7)
    with pytest.warns(UserWarning, match="5 observance probabilities"):
        model = IPWRegressor(observance=given).fit(data.X, data.y)
    assert set(model.observance_) == {0.05, 0.7} and given[0] == 1e-9
    with pytest.raises(ValueError, match="between 0 and 1"):
        IPWRegressor(observance=given + 1).fit(data.X, data.y)


def test_a_classifier_gives_the_probabilities_and_is_seeded_by_the_test(data):
    expected = LogisticRegression().fit(data.X, ~np.isnan(data.y)).predict_proba(data.X)[:, 1]
    np.testing.assert_allclose(IPWRegressor(observance=LogisticRegression()).fit(data.X, data.y).observance_, expected)
    forest = IPWRegressor(observance=RandomForestClassifier(5))
    assert len({flmmar.linearity_test(data.X, data.y, estimator=forest, rng=0).statistic for _ in range(2)}) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_pls_is_scikit_learns_in_each_stage(kind, data):
    model, seen = kind("pls", n_components=3).fit(data.X, data.y), ~np.isnan(data.y)
    X, weights = data.X * np.sqrt(quadrature_weights(data.grid)), weights_of(model, data.y)
    fitted = PLSRegression(3, scale=False).fit(X[seen], data.y[seen]).predict(X)
    if weights is not None:
        fitted = (
            PLSRegression(3, scale=False).fit(X, weights * np.nan_to_num(data.y) + (1 - weights) * fitted).predict(X)
        )
    np.testing.assert_allclose(model.predict(data.X), fitted)


def test_the_pspline_solves_the_penalised_normal_equations(data):
    model = SimplifiedRegressor("pspline").fit(data.X, data.y_complete)
    basis = bspline_basis(data.grid, 20)
    features = (data.X * quadrature_weights(data.grid)) @ basis
    gradient = features.T @ (data.y_complete - model.predict(data.X))
    differences = np.diff(np.eye(20), 2, axis=0)
    pull = differences.T @ differences @ np.linalg.lstsq(basis, model.slope_)[0]
    assert gradient @ pull > 0
    np.testing.assert_allclose(gradient / np.linalg.norm(gradient), pull / np.linalg.norm(pull), atol=1e-6)


def test_the_ridge_penalty_is_a_minimum_of_brute_force_leave_one_out(data):
    sample = make_sample(data.X, data.y_complete)
    penalty, X, y = Ridge(sample, None).choose(sample.observed, sample.y), sample.curves.coordinates(), sample.y

    def error(relative):
        alpha, total = relative * np.linalg.norm(X, 2) ** 2, 0
        for i in range(60):
            rest, target = np.delete(X, i, 0), np.delete(y, i)
            centred = rest - rest.mean(0)
            dual = np.linalg.solve(centred @ centred.T + alpha * np.eye(59), target - target.mean())
            total += (y[i] - target.mean() - (X[i] - rest.mean(0)) @ centred.T @ dual) ** 2
        return total

    assert np.argmin([error(penalty * 10**step) for step in (0, -0.25, 0.25)]) == 0


@pytest.mark.parametrize("selection", ["cv", "lasso", "pls", "ridge", "pspline"])
@pytest.mark.parametrize("kind", KINDS)
def test_clones_pickles_imputes_and_works_in_a_search(kind, selection, data):
    model = kind(selection, random_state=0).fit(data.X, data.y)
    predicted, missing = model.predict(data.X), np.isnan(data.y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(data.X), predicted)
    np.testing.assert_array_equal(clone(model).fit(data.X, data.y).predict(data.X), predicted)
    np.testing.assert_array_equal(model.impute(data.X, data.y), np.where(missing, predicted, data.y))
    pipeline = make_pipeline(StandardScaler(), clone(model))
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__max_components": [1, 5]}, cv=3, error_score="raise")
    assert search.fit(data.X, data.y).best_score_ > 0.8


EXEMPTIONS = {
    "check_fit2d_predict1d": "predict reads a one-dimensional array as a single curve",
}


@parametrize_with_checks(
    [kind(selection) for kind in KINDS for selection in ("cv", "lasso")],
    expected_failed_checks=lambda _: EXEMPTIONS,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
