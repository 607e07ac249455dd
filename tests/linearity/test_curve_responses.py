"""A curve as response, against the scalar test, literal formulas and goffda's figures."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from flmmar import FPCA, ImputedRegressor, SimplifiedRegressor, angle_matrix, datasets, linearity_test, plots
from flmmar.core.curves.grids import quadrature_weights
from flmmar.plugins.builtin import PAPER_ESTIMATORS

T, S = np.linspace(0, 1, 15), np.linspace(2, 4, 9) ** 2
quiet = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def surface(t, s):
    return np.cos(3 * t) * s / 5


def draw(seed=0, n=90, bend=0.0, missing=0.25):
    rng = np.random.default_rng(seed)
    X, errors = rng.normal(size=(n, 15)).cumsum(axis=1) / 3, rng.normal(size=(n, 9)).cumsum(axis=1) / 10
    y = (X * quadrature_weights(T)) @ surface(T[:, None], S) + errors
    y[:, 2] += bend * X.mean(axis=1) ** 2
    y[rng.random(n) < missing] = np.nan
    return X, y


@pytest.mark.parametrize("estimator", PAPER_ESTIMATORS)
@pytest.mark.parametrize("calibration", ["plain", "strict", "guarded"])
def test_a_scalar_times_a_fixed_shape_is_the_scalar_test(estimator, calibration):
    X, y = draw()
    shape, options = 1 / np.sqrt(np.ptp(S)), {"estimator": estimator, "calibration": calibration, "rng": 0}
    if calibration == "guarded":  # the omnibus statistic has further parts for a scalar
        options["statistic"] = "pcvm_studentized"
    scalar = linearity_test(X, y[:, -1], n_resamples=29, **options)
    curve = linearity_test(X, np.outer(y[:, -1], np.full(9, shape)), response_grid=S, n_resamples=29, **options)
    np.testing.assert_allclose(curve.null_distribution, scalar.null_distribution, rtol=1e-6)
    np.testing.assert_allclose(curve.estimator.slope_[:, 4], shape * scalar.estimator.slope_, atol=1e-9)
    assert curve.statistic == pytest.approx(scalar.statistic)


def test_the_statistic_is_the_trace_formula():
    X, y = draw()
    seen, scores, fixed = ~np.isnan(y[:, 0]), FPCA(2).fit_transform(X), SimplifiedRegressor(n_components=2)
    residuals = y[seen] - LinearRegression().fit(scores[seen], y[seen]).predict(scores[seen])
    expected = np.diag(residuals.T @ angle_matrix(scores[seen]) @ residuals) @ quadrature_weights(S) / seen.sum() ** 2
    result = linearity_test(X, y, response_grid=S, response_components=9, estimator=fixed, n_resamples=9)
    assert result.statistic == pytest.approx(expected)
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-12)


@quiet
@pytest.mark.parametrize(
    "file, fetch, p, q, statistic, pvalue",
    [
        ("aemet_temp.rda", datasets.fetch_aemet_periods, 4, 3, 186.79, 0.254),
        ("ontario.rda", lambda: datasets.fetch_ontario("hourly_demand"), 10, 4, 1087.675, 0),
    ],
)
def test_goffdas_figures(file, fetch, p, q, statistic, pvalue, data_file):
    """goffda 0.1.2, flm_test(X, Y, est_method = "fpcr"), whose p and q explain 99%."""
    data_file(file)
    options = {"estimator": SimplifiedRegressor(n_components=p), "statistic": "pcvm_goffda", "groups": False}
    result = linearity_test(fetch(), response_components=0.99, rng=0, **options)
    assert result.statistic == pytest.approx(statistic, rel=1e-4) and abs(result.pvalue - pvalue) < 0.05
    assert len(result.sample.responses) == q


def test_the_fit_at_each_point_is_the_scalar_fit():
    (X, y), age = draw(), {"age": np.random.default_rng(1).normal(size=90)}
    model = ImputedRegressor(response_grid=S).fit(X, y, age)
    scalar = ImputedRegressor(tuning=model.tuning_).fit(X, y[:, 5], age)
    assert model.slope_.shape == (15, 9) and model.intercept_[5] == pytest.approx(scalar.intercept_)
    assert model.covariate_coef_.at["age", S[5]] == pytest.approx(scalar.covariate_coef_["age"])
    np.testing.assert_allclose(model.slope_[:, 5], scalar.slope_)
    np.testing.assert_allclose(model.impute(X, y, age)[:, 5], scalar.impute(X, y[:, 5], age))
    np.testing.assert_allclose(model.predict(X[0], {"age": age["age"][:1]}), model.predict(X, age)[:1])
    assert 0.5 < model.score(X, y, covariates=age) < 1


def test_a_given_surface_and_no_effect():
    (X, y), options = draw(), {"response_grid": S, "n_resamples": 99, "rng": 0}
    true, same, none = (linearity_test(X, y, slope=one, **options) for one in (surface, surface(T[:, None], S), 0))
    assert true.pvalue == same.pvalue > 0.05 and none.pvalue == 0.01
    slow = linearity_test(X, y, slope=surface, reselect=True, **options)
    np.testing.assert_allclose(slow.null_distribution, true.null_distribution)
    np.testing.assert_allclose(true.estimator.slope_, surface(T[:, None], S))
    with pytest.raises(ValueError, match=r"shape \(15, 9\)"):
        linearity_test(X, y, slope=np.ones((9, 15)), **options)


def test_any_multi_output_regressor_is_refitted_to_whole_curves():
    (X, y), options = draw(missing=0), {"n_resamples": 9, "rng": 0, "calibration": "guarded"}
    ours, theirs = (
        linearity_test(X, y, estimator=one, **options)
        for one in (SimplifiedRegressor(n_components=15), LinearRegression())
    )
    np.testing.assert_allclose(theirs.null_distribution, ours.null_distribution, rtol=1e-6)


@quiet
@pytest.mark.parametrize("options", [{}, {"statistic": "adaptive"}, {"groups": np.arange(60) // 3}])
def test_pvalues_are_uniform_under_a_true_model(options):
    pvalues = [linearity_test(*draw(i, 60), n_resamples=29, rng=i, **options).pvalue for i in range(60)]
    assert abs(np.mean(pvalues) - 0.52) < 0.11


@pytest.mark.parametrize("statistic", ["auto", "adaptive", "random_projections"])
def test_a_small_bend_beside_a_huge_signal_is_found_and_placed(statistic):
    X, y = draw(n=200, bend=0.6)
    y = y + 100 * X[:, :1]
    result = pickle.loads(
        pickle.dumps(linearity_test(X, y, response_grid=S, statistic=statistic, n_resamples=199, rng=0))
    )
    assert result.pvalue <= 0.02 and result.misfit.worst == 2 and "near 6.2" in result.summary()
    assert [ax.get_title() for ax in result.plot().flat][1:5:3] == ["Responses", "Lack of fit"]
    assert plots.plot_bend(result)[0].get_ylabel() == "residual at s = 6.2"
    plt.close("all")


def test_a_resample_has_only_the_kept_components():
    (X, y), shapes = draw(missing=0), set()

    class Watched(SimplifiedRegressor):
        def refit_predict(self, responses):
            shapes.add(responses.shape)
            return super().refit_predict(responses)

    linearity_test(
        X, np.repeat(y, 200, axis=1), response_components=3, estimator=Watched(), calibration="strict", n_resamples=10
    )
    assert shapes == {(10, 3, 90)}


def test_a_partly_missing_response_follows_gaps():
    X, y = draw(missing=0)
    y[3, 4] = y[7, 1:7] = y[11] = X[3, 2] = np.nan
    given, options = y.copy(), {"n_resamples": 9, "rng": 0}
    with pytest.raises(ValueError, match="partly missing in rows 3, 7"):
        linearity_test(np.nan_to_num(X), y)
    repaired, dropped = (linearity_test(X, y, gaps=gaps, **options) for gaps in ("repair", "drop"))
    assert (repaired.n, repaired.n_missing, repaired.n_interpolated, repaired.n_dropped) == (89, 1, 1, 1)
    assert repaired.sample.y[3, 4] == pytest.approx(y[3, [3, 5]].mean())
    assert dropped.statistic == linearity_test(np.delete(X, [3, 7], 0), np.delete(y, [3, 7], 0), **options).statistic
    np.testing.assert_array_equal(y, given)


def test_frames_are_aligned_and_give_the_grid():
    (X, y), rows = draw(), [f"day {k}" for k in range(90)]

    # The strict guard's statistic depends on the data alone. The default's also depends on the random resamples.
    options = {"calibration": "strict", "n_resamples": 9, "rng": 0}
    curves, frame = pd.DataFrame(X, rows, T), pd.DataFrame(y, rows, S)
    result = linearity_test(curves, frame.iloc[::-1, ::-1], **options)
    assert result.statistic == pytest.approx(linearity_test(X, y, response_grid=S, **options).statistic)
    np.testing.assert_allclose(result.estimator.impute(curves, frame), result.estimator.impute(X, y[:, ::-1])[:, ::-1])
    table = pd.concat([curves.add_prefix("x"), frame.add_prefix("y")], axis=1)
    assert linearity_test(table, "y4.0:y16.0", **options).statistic == pytest.approx(result.statistic)


@quiet
def test_scans_that_share_a_response_curve_are_averaged():
    (X, y), options = draw(), {"n_resamples": 9, "rng": 0}
    scans = linearity_test(np.vstack([X + 1, X - 1]), np.vstack([y, y * np.nan]), groups=[*range(90)] * 2, **options)
    assert scans.statistic == pytest.approx(linearity_test(X, y, **options).statistic)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda X, y: linearity_test(X, y, family="poisson"), "A curve as response is not supported with family="),
        (lambda X, y: linearity_test(X, y, estimator="pls"), "'pls' is not supported with a curve"),
        (lambda X, y: linearity_test(X, y, order=range(90)), "order=. is not supported with a curve"),
        (lambda X, y: linearity_test(X, y, response_grid=T), "response curves: The grid has 15 points"),
        (lambda X, y: linearity_test(X, y.T), "90 curves .rows. but 9 responses"),
        (lambda X, y: linearity_test(X, y, response_components=10), "rank 9"),
        (lambda X, y: linearity_test(X, y * 0 + S), "constant"),
        (lambda X, y: ImputedRegressor().fit(X, y).predict_interval(X), "An interval, band or table is not supported"),
        (lambda X, y: ImputedRegressor().fit(X, y).impute(X, y[:, 1:]), "y has 8 features"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(*draw())
