"""Exposures and numbers of trials: the fits against statsmodels, the test, and the errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline

import flmmar

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the:flmmar.DataWarning")
BASIS = np.sin(np.pi * np.outer(np.arange(1, 5), np.linspace(0, 1, 30))) / np.arange(1, 5)[:, None]
FAMILY = {"exposure": "poisson", "trials": "binomial"}
MODEL = {"exposure": flmmar.CountRegressor, "trials": flmmar.BinaryClassifier}
both = pytest.mark.parametrize("option", FAMILY)


def draw(option, seed=0, curvature=0.0, n=150):
    """Unusual curves get larger sizes, which looks like nonlinearity in the raw counts."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4))
    sizes = np.where(np.abs(scores[:, 0]) > 1, 12.0, 3.0)
    index = 0.3 * scores[:, 0] + 0.3 * scores[:, 1] + curvature * scores[:, 0] ** 2
    y = rng.poisson(sizes * np.exp(index)) if option == "exposure" else rng.binomial(sizes.astype(int), expit(index))
    return scores @ BASIS, np.where(rng.random(n) < 0.2, np.nan, y), sizes


def reference(option, design, y, sizes):
    seen = ~np.isnan(y)
    if option == "exposure":
        return sm.GLM(y[seen], design[seen], sm.families.Poisson(), exposure=sizes[seen]).fit()
    return sm.GLM(np.column_stack([y, sizes - y])[seen], design[seen], sm.families.Binomial()).fit()


@both
@pytest.mark.parametrize("completion", ["simplified", "imputed"])
def test_the_fit_is_that_of_statsmodels(option, completion):
    X, y, sizes = draw(option)
    age = np.random.default_rng(1).normal(size=len(y))
    model = MODEL[option](completion, n_components=3).fit(X, y, {"age": age}, **{option: sizes})
    design = np.column_stack([np.ones(len(y)), age, model.sample_.scores(np.arange(3))])
    theirs = reference(option, design, y, sizes)
    expected = theirs.predict(design) * sizes

    np.testing.assert_allclose(model.predict(X, {"age": age}, **{option: sizes}), expected, rtol=1e-6)
    np.testing.assert_allclose(model.covariate_coef_["age"], theirs.params[1], rtol=1e-5)
    completed = model.impute(X, y, {"age": age}, **{option: sizes})
    np.testing.assert_array_equal(completed, np.where(np.isnan(y), expected.round(), y))


def test_the_score_of_counts_is_the_explained_deviance_of_statsmodels():
    X, y, sizes = draw("exposure")
    model = flmmar.CountRegressor(n_components=2).fit(X, y, exposure=sizes)
    theirs = reference("exposure", model.sample_.design(np.arange(2)), y, sizes)
    assert model.score(X, y, exposure=sizes) == pytest.approx(1 - theirs.deviance / theirs.null_deviance)


def test_trials_give_the_fit_to_their_single_outcomes():
    X, y, sizes = draw("trials")
    seen = np.flatnonzero(~np.isnan(y))
    rows = np.repeat(seen, sizes[seen].astype(int))
    outcomes = np.concatenate([np.arange(sizes[row]) < y[row] for row in seen])
    grouped = flmmar.BinaryClassifier(n_components=4).fit(X, y, trials=sizes)
    single = flmmar.BinaryClassifier(n_components=4).fit(X[rows], outcomes)
    np.testing.assert_allclose(grouped.predict_proba(X), single.predict_proba(X), atol=1e-6)
    assert grouped.score(X, y, trials=sizes) == pytest.approx(single.score(X[rows], outcomes))


@both
def test_a_true_model_is_kept_and_a_curved_one_is_found(option):
    def rejections(curvature, count):
        samples = (draw(option, seed, curvature) for seed in range(count))
        options = {"family": FAMILY[option], "n_resamples": 99, "rng": 0, "estimator": "simplified"}
        return sum(flmmar.linearity_test(X, y, **{option: m}, **options).pvalue <= 0.05 for X, y, m in samples)

    assert rejections(0, 30) <= 5
    assert rejections(0.35, 5) >= 4


@pytest.mark.parametrize("calibration", ["auto", "plain"])
@pytest.mark.parametrize("estimator", ["imputed", "ipw", "imputed_lasso"])
def test_the_unit_of_the_exposure_does_not_matter_and_equal_ones_change_nothing(calibration, estimator):
    X, y, sizes = draw("exposure")
    options = {"family": "poisson", "calibration": calibration, "estimator": estimator, "n_resamples": 99, "rng": 0}
    hours, seconds, equal, none = (
        flmmar.linearity_test(X, y, exposure=exposure, **options) for exposure in (sizes, 3600 * sizes, 7.0, None)
    )
    assert hours.statistic == pytest.approx(seconds.statistic, rel=1e-3) and hours.pvalue == seconds.pvalue
    assert equal.statistic == pytest.approx(none.statistic, rel=1e-3) and equal.pvalue == none.pvalue


@both
def test_sizes_come_from_an_array_a_column_a_shuffled_series_or_a_dataset(option):
    X, y, sizes = draw(option)
    frame = pd.DataFrame(X).assign(y=y, m=sizes)
    options = {"family": FAMILY[option], "n_resamples": 19, "rng": 0}
    results = [
        flmmar.linearity_test(X, y, **{option: sizes}, **options),
        flmmar.linearity_test(frame, "y", **{option: "m"}, **options),
        flmmar.linearity_test(pd.DataFrame(X), y, **{option: frame["m"][::-1]}, **options),
        flmmar.linearity_test(flmmar.from_table(frame, "y", **{option: "m"}), **options),
        flmmar.linearity_test(flmmar.from_table(frame, "y"), **{option: "m"}, **options),
    ]
    np.testing.assert_allclose([result.statistic for result in results], results[0].statistic, rtol=1e-4)
    assert "'m'" in results[1].summary()


@pytest.mark.parametrize(
    ("option", "size", "message"),
    [
        ("exposure", 0, "zero, negative or infinite in rows 7"),
        ("exposure", -2, "zero, negative or infinite in rows 7"),
        ("exposure", np.nan, "missing beside an observed response in rows 7"),
        ("trials", np.nan, "missing beside an observed response in rows 7"),
        ("trials", 1, "more successes than trials in rows 7"),
        ("trials", 2.5, "not a whole number in rows 7"),
    ],
)
def test_a_wrong_size_is_named_by_its_row(option, size, message):
    X, y, sizes = draw(option)
    y[7], sizes[7] = 2, size
    with pytest.raises(ValueError, match=message):
        flmmar.linearity_test(X, y, family=FAMILY[option], **{option: sizes})


def test_a_size_may_be_missing_with_its_response_which_then_cannot_be_imputed():
    X, y, sizes = draw("exposure")
    y[7] = sizes[7] = np.nan
    model = flmmar.CountRegressor().fit(X, y, exposure=sizes)
    with pytest.warns(flmmar.DataWarning, match="rows 7"):
        assert np.flatnonzero(np.isnan(model.impute(X, y, exposure=sizes))).tolist() == [7]
    with pytest.raises(ValueError, match="pass exposure="):
        model.impute(X, y)


def test_rates_proportions_and_pairs_are_told_which_option_to_use():
    X, y, sizes = draw("trials")
    cases = [
        (y / sizes, {"family": "poisson"}, "exposure="),
        (y / sizes, {"family": "binomial"}, "trials="),
        (y, {"family": "binomial"}, "trials="),
        (y / sizes, {"family": "binomial", "trials": sizes}, "number of successes"),
        (np.column_stack([y, sizes - y]), {"family": "binomial"}, "trials="),
        (y, {"exposure": sizes}, "needs family='poisson'"),
        (y, {"family": "poisson", "trials": sizes}, "needs family='binomial'"),
        (y, {"family": "poisson", "exposure": sizes, "trials": sizes}, "cannot be combined"),
        (y, {"family": "poisson", "exposure": 1e12 * sizes}, "another unit"),
    ]
    for responses, options, message in cases:
        with pytest.raises(ValueError, match=message):
            flmmar.linearity_test(X, responses, **options)


def test_a_scikit_learn_estimator_gets_the_sizes_as_weights_or_is_refused():
    X, y, sizes = draw("exposure")
    estimator = make_pipeline(PCA(4), PoissonRegressor(alpha=0, tol=1e-10, max_iter=1000))
    result = flmmar.linearity_test(X, y, family="poisson", exposure=sizes, estimator=estimator, n_resamples=9)
    theirs = reference("exposure", result.sample.design(np.arange(4)), y, sizes)
    np.testing.assert_allclose(result.fitted * sizes[~np.isnan(y)], theirs.fittedvalues, rtol=1e-4)

    X, y, sizes = draw("trials")
    with pytest.raises(ValueError, match="LogisticRegression cannot be combined with trials="):
        flmmar.linearity_test(X, y, family="binomial", trials=sizes, estimator=LogisticRegression())


def test_scans_share_a_count_only_if_they_share_its_exposure():
    X, y, sizes = draw("exposure", n=60)
    unit = np.repeat(np.arange(60), 2)
    options = {"family": "poisson", "n_resamples": 19, "rng": 0}
    once = flmmar.linearity_test(X, y, exposure=sizes, **options)
    twice = flmmar.linearity_test(X[unit], y[unit], exposure=sizes[unit], groups=unit, **options)
    assert twice.n == 60 and twice.statistic == pytest.approx(once.statistic)
    assert flmmar.linearity_test(X[unit], y[unit], exposure=np.arange(1, 121), groups=unit, **options).n == 120
