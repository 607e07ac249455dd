"""What `compare_estimators` adds to the tests: prediction errors, components and slopes."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold, LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar.comparing.prediction_errors import folds_of
from flmmar.io.arguments.validation import make_sample
from flmmar.plots import plot_estimators

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 8)).cumsum(axis=1)
signal = X.mean(axis=1)
y = signal + rng.normal(size=60)
gappy = np.where(rng.random(60) < 0.8, y, np.nan)
groups = np.repeat(np.arange(10), 6)


def compare(responses, estimators, curves=X, **options):
    return flmmar.compare_estimators(curves, responses, estimators=estimators, n_resamples=19, rng=0, **options)


def by_groups(model, responses, inputs=X, **options):
    return cross_val_predict(model, inputs, responses, groups=groups, cv=LeaveOneGroupOut(), **options)


def root_mean_square(errors):
    return np.sqrt(np.mean(errors**2))


def test_the_error_leaves_out_whole_groups_and_scores_only_observed_responses():
    seen = ~np.isnan(gappy)
    predicted = cross_val_predict(Ridge(), X[seen], y[seen], groups=groups[seen], cv=LeaveOneGroupOut())
    table = compare(gappy, [Ridge()], groups=groups)
    assert table["error"].item() == pytest.approx(root_mean_square(y[seen] - predicted))


def test_the_error_leaves_out_stretches_of_time():
    predicted = cross_val_predict(Ridge(), X, y, cv=KFold(10))
    shuffle = np.random.default_rng(1).permutation(60)
    table = compare(y[shuffle], [Ridge()], X[shuffle], order=shuffle)
    assert table["error"].item() == pytest.approx(root_mean_square(y - predicted))


def test_a_built_in_estimator_with_a_covariate_has_the_error_of_least_squares():
    covariate = np.random.default_rng(1).normal(size=(60, 1))
    scores = flmmar.FPCA(2).fit_transform(X)
    predicted = by_groups(LinearRegression(), y, np.hstack([scores, covariate]))
    table = compare(y, [flmmar.ImputedRegressor(n_components=2)], groups=groups, covariates=covariate)
    assert table["error"].item() == pytest.approx(root_mean_square(y - predicted))


def test_classes_and_counts_are_scored_by_their_deviance():
    classes = (y > 0).astype(int)
    probabilities = by_groups(LogisticRegression(), classes, method="predict_proba")
    table = compare(classes, [LogisticRegression()], groups=groups, family="binomial")
    assert table["error"].item() == pytest.approx(2 * log_loss(classes, probabilities))

    counts = np.random.default_rng(1).poisson(np.exp(1 + signal / 4))
    table = compare(counts, [PoissonRegressor()], groups=groups, family="poisson")
    assert table["error"].item() == pytest.approx(mean_poisson_deviance(counts, by_groups(PoissonRegressor(), counts)))


def test_the_error_of_a_curve_is_averaged_over_its_grid():
    curves = signal[:, None] + np.random.default_rng(1).normal(size=(60, 5))
    squares = np.trapezoid((curves - by_groups(Ridge(), curves)) ** 2, np.linspace(0, 1, 5))
    table = compare(curves, [Ridge(), "imputed"], groups=groups)
    assert table["error"]["Ridge"] == pytest.approx(np.sqrt(squares.mean())) and table["error"].notna().all()
    with pytest.raises(ValueError, match="plot_surface"):
        plot_estimators(table)


def test_a_row_does_not_depend_on_the_other_estimators():
    together = compare(gappy, iter(["ipw", "imputed_lasso"]))
    pd.testing.assert_frame_equal(together.iloc[1:], compare(gappy, ["imputed_lasso"]))


def test_the_default_pvalues_agree_while_the_components_are_the_estimators_own():
    fixed = {count: flmmar.SimplifiedRegressor(n_components=count) for count in (1, 4)}
    table = compare(gappy, fixed, calibration="guarded")
    assert table["pvalue"].nunique() == 1 and table["error"].nunique() == 2
    assert table["components"].tolist() == [[1], [1, 2, 3, 4]]


def test_an_estimator_that_fails_in_a_fold_keeps_its_test():
    class NeedsEveryRow(Ridge):
        def fit(self, X, y):
            if len(y) < 60:
                raise IndexError("too few rows")
            return super().fit(X, y)

    with pytest.warns(flmmar.DataWarning, match="'NeedsEveryRow' failed in cross-validation.*too few rows"):
        table = compare(y, [NeedsEveryRow(), DummyRegressor()])
    assert table["error"].isna().tolist() == [True, False] and table["pvalue"].notna().all()


def test_a_large_sample_runs_only_the_folds_that_it_needs():
    values = np.random.default_rng(0).normal(size=(20_000, 4))
    splits = folds_of(make_sample(values[:, 1:], values[:, 0]), np.random.default_rng(0))
    assert splits.held.sum(axis=1).tolist() == [2000] * 3 and (splits.training == ~splits.held).all()


def test_the_plot_finds_the_slope_of_a_pipeline_from_its_predictions():
    pipeline = make_pipeline(flmmar.FPCA(3), LinearRegression())
    table = compare(y, {"$pipeline$": pipeline, "built-in": flmmar.SimplifiedRegressor(n_components=3)})
    ax = plot_estimators(table.round(3))
    expected = flmmar.SimplifiedRegressor(n_components=3).fit(X, y).slope_
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], [expected, expected], atol=1e-8)
    assert ax.get_legend().get_texts()[0].get_text().startswith(r"\$pipeline\$ (error ")
    plt.close("all")


def test_the_plot_draws_the_chosen_predictor_and_rows():
    curves = {"left": X[:, :5], "right": X[:, 5:]}
    table = compare(y, ["simplified", Ridge()], curves)
    ax = plot_estimators(table.loc[["simplified"]], predictor="right")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), flmmar.SimplifiedRegressor().fit(curves, y).slope_["right"])
    assert len(ax.get_legend().get_texts()) == 1
    with pytest.raises(ValueError, match="no predictor 'middle'"):
        plot_estimators(table, predictor="middle")
    with pytest.raises(TypeError, match="a table from compare_estimators"):
        plot_estimators(pd.DataFrame())
    plt.close("all")


def test_tables_can_still_be_joined_and_stored():
    tables = [compare(responses, ["imputed"]) for responses in (y, gappy)]
    assert len(pd.concat(tables)) == 2 and json.loads(json.dumps(tables[0].attrs)) == tables[0].attrs


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_category_that_one_fold_hides_is_predicted_without_its_effect(rare):
    labels = np.where(groups == 0, rare, "m")
    scores = flmmar.FPCA(2).fit_transform(X)
    predicted = by_groups(LinearRegression(), y, np.column_stack([scores, groups == 0]))
    table = compare(y, [flmmar.ImputedRegressor(n_components=2)], groups=groups, covariates={"kind": labels})
    assert table["error"].item() == pytest.approx(root_mean_square(y - predicted))
