"""Binary and count responses, against statsmodels' GLM and known distributions."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import flmmar
from flmmar import FPCA, BinaryClassifier, CountRegressor, SimplifiedRegressor, linearity_test, plots
from flmmar.plugins.builtin import PAPER_ESTIMATORS

KINDS = {"binomial": (BinaryClassifier, sm.families.Binomial()), "poisson": (CountRegressor, sm.families.Poisson())}
each_family = pytest.mark.parametrize("family", KINDS)
quiet = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def draw(family, seed=0, n=160, bend=0.0, missing=0.25):
    """Brownian curves; the counts have five times the Poisson variance."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 12)).cumsum(axis=1) / 2
    index = X.mean(axis=1) + bend * (X.mean(axis=1) ** 2 - 1)
    if family == "binomial":
        y = rng.random(n) < expit(index)
    else:
        y = rng.negative_binomial(np.exp(2 + index / 2) / 4, 1 / 5)
    return X, np.where(rng.random(n) < missing, np.nan, y)


def codes(result):
    return {caution.code for caution in result.cautions}


@each_family
@pytest.mark.parametrize("completion", ["simplified", "imputed", "ipw"])
def test_the_fit_is_statsmodels(family, completion):
    (X, y), rng, (kind, theirs) = draw(family), np.random.default_rng(1), KINDS[family]
    age, chances, seen = rng.uniform(20, 60, len(y)), rng.uniform(0.4, 1, len(y)), ~np.isnan(y)
    model = kind(completion, n_components=3, observance=chances).fit(X, y, {"age": age})
    design = sm.add_constant(np.column_stack([age, FPCA(3).fit_transform(X)]))
    fit = sm.GLM(y[seen], design[seen], theirs, var_weights=chances[seen] ** -(completion == "ipw")).fit()
    index = model.intercept_ + np.trapezoid(X * model.slope_, model.grid_) + age * model.covariate_coef_["age"]
    np.testing.assert_allclose(index, design @ fit.params, atol=1e-7)
    means = model.predict_proba(X, {"age": age})[:, 1] if family == "binomial" else model.predict(X, {"age": age})
    np.testing.assert_allclose(means, fit.predict(design), rtol=1e-7)


@each_family
def test_a_batch_of_imputing_refits_is_two_statsmodels_fits_each(family):
    (X, y), (kind, theirs) = draw(family), KINDS[family]
    seen, design = ~np.isnan(y), sm.add_constant(FPCA(4).fit_transform(X))
    batch = np.random.default_rng(0).permuted(np.tile(y[seen], (3, 1)), axis=1)
    refits = kind(tuning=((0, 1, 2, 3), (0, 1))).fit(X, y).refit_predict(batch)
    for responses, refit in zip(batch, refits, strict=True):
        completed = sm.GLM(responses, design[seen], theirs).fit().predict(design)
        completed[seen] = responses
        np.testing.assert_allclose(refit, sm.GLM(completed, design[:, :3], theirs).fit().mu[seen], rtol=1e-6)


@each_family
def test_a_given_slope_is_an_offset(family):
    (X, y), theirs = draw(family, missing=0), KINDS[family][1]
    result = linearity_test(X, y, family=family, slope=0.7, n_resamples=99, rng=0)
    offset = 0.7 * np.trapezoid(X, np.linspace(0, 1, 12))
    np.testing.assert_allclose(result.fitted, sm.GLM(y, np.ones(len(y)), theirs, offset=offset).fit().mu, rtol=1e-6)
    assert linearity_test(X, y, family=family, slope=0, n_resamples=99, rng=0).pvalue == 0.01


@quiet
@each_family
@pytest.mark.parametrize("slope", [-30, -3000])
def test_a_wildly_wrong_slope_still_gets_its_intercept_and_is_rejected(family, slope):
    X, y = draw(family, missing=0)
    result = linearity_test(X, y, family=family, slope=slope, n_resamples=99, rng=0)
    assert result.fitted.mean() == pytest.approx(y.mean(), rel=0.02) and result.pvalue <= 0.02


@each_family
@pytest.mark.parametrize("selection", ["cv", "lasso"])
def test_the_choice_of_components_is_free_of_units_and_of_seeds(family, selection):
    X, y = draw(family)
    one, other = (KINDS[family][0](selection=selection).fit(X * unit, y) for unit in (1, 1e6))
    assert one.tuning_ == other.tuning_ and 0 in one.selected_ and len(one.selected_) < 6
    np.testing.assert_allclose(one.slope_, 1e6 * other.slope_, rtol=1e-5)


@each_family
def test_under_the_guard_the_estimator_does_not_move_the_pvalue(family):
    X, y = draw(family)
    table = flmmar.compare_estimators(X, y, family=family, n_resamples=99, rng=0)
    quick = {"estimator": SimplifiedRegressor(n_components=1), "calibration": "guarded"}
    assert list(table.index) == list(PAPER_ESTIMATORS)
    assert set(table.pvalue) == {linearity_test(X, y, family=family, n_resamples=99, rng=0, **quick).pvalue}


@pytest.mark.slow
@quiet
@each_family
@pytest.mark.parametrize("options", [{}, {"statistic": "adaptive"}, {"calibration": "plain"}, {"multiplier": "webb"}])
def test_pvalues_are_uniform_under_a_true_model_and_small_under_a_bend(family, options):
    options = {"estimator": SimplifiedRegressor(n_components=3), "calibration": "guarded", "family": family} | options
    pvalues = [linearity_test(*draw(family, i, 100), n_resamples=49, rng=i, **options).pvalue for i in range(160)]
    assert abs(np.mean(pvalues) - 0.51) < 0.1 and np.mean(np.array(pvalues) <= 0.1) < 0.2
    assert linearity_test(*draw(family, n=400, bend=0.8), n_resamples=199, rng=0, **options).pvalue <= 0.02


@quiet
@each_family
def test_groups_mend_repeated_rows(family):
    def pvalue(seed, **groups):
        (X, y), (_, other) = draw(family, seed, 50, missing=0), draw(family, seed + 1000, 50, missing=0)
        y = np.repeat(y, 4)
        y[:8:4] = 1 - y[:8:4] if family == "binomial" else other[:2]  # so that the groups are not averaged
        options = {"estimator": SimplifiedRegressor(n_components=2), "calibration": "guarded", "family": family}
        return linearity_test(np.repeat(X, 4, axis=0), y, n_resamples=49, rng=seed, **options, **groups).pvalue

    assert np.mean([pvalue(seed) for seed in range(20)]) < 0.1
    assert abs(np.mean([pvalue(seed, groups=np.arange(200) // 4) for seed in range(40)]) - 0.5) < 0.15


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: pd.Series(y).map({0: "healthy", 1: "ill"}),
        lambda y: pd.Series(y).map({0: "healthy", 1: "ill"}).astype("category"),
        lambda y: pd.Series(y).astype("boolean"),
        lambda y: [None if np.isnan(one) else bool(one) for one in y],
        lambda y: np.ma.masked_array(y == 1, np.isnan(y)),
        lambda y: np.where(np.isnan(y), "NA", np.where(y == 1, "yes ", "no")),
        lambda y: y + 1,
    ],
)
def test_any_two_labels_give_the_same_answer(labels):
    X, y = draw("binomial")
    ours, numbers = (linearity_test(X, one, family="binomial", n_resamples=49, rng=0) for one in (labels(y), y))
    assert ours.statistic == numbers.statistic and ours.n_missing == np.isnan(y).sum()
    expected = np.where(np.isnan(y), numbers.estimator.predict_proba(X)[:, 1] > 0.5, y).astype(int)
    np.testing.assert_array_equal(ours.estimator.impute(X, labels(y)), ours.estimator.classes_[expected])


def test_labels_follow_their_index_and_counts_are_imputed_as_counts():
    X, y = draw("binomial")
    frame, labels = pd.DataFrame(X, range(1000, 1160)), pd.Series(y, range(1000, 1160)).map({0: "a", 1: "b"})
    np.testing.assert_allclose(
        BinaryClassifier().fit(frame, labels[::-1]).slope_ * 11, BinaryClassifier().fit(X, y).slope_
    )
    X, y = draw("poisson")
    model = CountRegressor().fit(X, y)
    np.testing.assert_array_equal(model.impute(X, y), np.where(np.isnan(y), model.predict(X).round(), y))


@pytest.mark.parametrize("calibration", ["guarded", "plain"])
@pytest.mark.parametrize("statistic", ["auto", "adaptive"])
@pytest.mark.parametrize(
    "family, y, code",
    [
        ("binomial", lambda X: FPCA(1).fit_transform(X)[:, 0] > 0, "separation"),
        ("binomial", lambda X: np.arange(len(X)) < 2, "rare_events"),
        ("binomial", lambda X: np.arange(len(X)) != 7, "rare_events"),
        ("poisson", lambda X: 40 * (np.arange(len(X)) == 7), "rare_events"),
    ],
)
def test_degenerate_responses_get_a_finite_answer_and_a_caution(family, y, code, statistic, calibration):
    X, options = draw(family, n=60)[0], {"statistic": statistic, "calibration": calibration, "n_resamples": 99}
    with pytest.warns(flmmar.DataWarning):
        result = linearity_test(X, y(X), family=family, rng=0, **options)
    assert code in codes(result) and 0 < result.pvalue <= 1
    assert np.isfinite([*result.null_distribution, *result.estimator.slope_]).all()
    assert ("single class" in result.summary().replace("\n", " ")) == (code == "rare_events" and family == "binomial")


@each_family
def test_a_level_without_events_is_separation(family):
    X, y = draw(family, missing=0)
    y[:12] = 0
    with pytest.warns(flmmar.DataWarning, match="Firth"):
        model = KINDS[family][0]().fit(X, y, {"site": ["b"] * 12 + ["a"] * 148})
    assert -8 < model.covariate_coef_["site[b]"] < -1


@pytest.mark.parametrize(
    "family, change, options, message",
    [
        ("binomial", {3: 2, 9: 0.5}, {}, "there are 2.0, 0.5 in rows 3, 9"),
        ("poisson", {3: -999, 9: 0.5}, {}, "-999.0, 0.5 in rows 3, 9"),
        ("poisson", {3: np.inf}, {}, "infinite in rows 3"),
        ("binomial", dict.fromkeys(range(160), 1), {}, "only one class"),
        ("binomial", {}, {"family": "logit"}, "family must be one of"),
        ("binomial", {}, {"order": np.arange(160)}, r"order=\) is not supported with family='binomial'"),
        ("poisson", {}, {"estimator": "ridge"}, "'ridge' is not supported with family='poisson'"),
        ("poisson", {}, {"reselect": True}, "reselect=True is not supported"),
        ("poisson", {}, {"estimator": BinaryClassifier()}, "BinaryClassifier is not supported"),
        ("binomial", {}, {"estimator": LinearRegression()}, "LinearRegression, which predicts .* is not supported"),
        ("binomial", {}, {"estimator": LogisticRegression(), "covariates": np.arange(160)}, "cannot take covariates"),
        ("binomial", {}, {"response_grid": [1, 2]}, "response_grid is for a curve"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(family, change, options, message):
    X, y = draw(family)
    y[list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        linearity_test(X, y, **{"family": family} | options)


def test_a_subclass_with_its_own_fit_is_not_silently_replaced():
    class Mine(SimplifiedRegressor):
        def fit_sample(self, sample):
            return 2 * super().fit_sample(sample)

    with pytest.raises(ValueError, match="Mine is not supported with family='poisson'"):
        linearity_test(*draw("poisson"), family="poisson", estimator=Mine())


def test_labels_without_a_family_point_to_it():
    X, y = draw("binomial", missing=0)
    with pytest.raises(ValueError, match="'no'.*Pass family='binomial'"):
        linearity_test(X, np.where(y, "yes", "no"))
    with pytest.warns(flmmar.DataWarning, match="Pass family='binomial'"):
        linearity_test(X, y, n_resamples=9)


@each_family
def test_a_scikit_learn_model_gives_the_built_in_answer(family):
    theirs = LogisticRegression(C=1e12, tol=1e-10) if family == "binomial" else PoissonRegressor(alpha=0, tol=1e-10)
    X, y = draw(family, missing=0)
    count = linearity_test(X, y, family=family, slope=0, n_resamples=1).sample.curves.paper_cutoff
    ours, plugged = (
        linearity_test(X, y, family=family, estimator=one, calibration="plain", n_resamples=19, rng=0)
        for one in (SimplifiedRegressor(n_components=count), make_pipeline(FPCA(count), theirs))
    )
    np.testing.assert_allclose(plugged.null_distribution, ours.null_distribution, rtol=1e-3)
    assert not codes(plugged)


def test_cross_validation_scores_only_observed_labels():
    X, y = draw("binomial")
    labels, scoring = pd.Series(y).map({0: "a", 1: "b"}).to_numpy(), flmmar.observed_scorer("neg_log_loss")
    scores, seen = cross_val_score(BinaryClassifier(), X, labels, scoring=scoring, cv=KFold(2)), ~np.isnan(y[:80])
    chances = BinaryClassifier().fit(X[80:], y[80:]).predict_proba(X[:80])
    assert scores[0] == pytest.approx(-log_loss(y[:80][seen], chances[seen]))


@each_family
def test_results_are_told_drawn_and_stored(family):
    X, y = draw(family, n=400, bend=0.8)
    result = pickle.loads(pickle.dumps(linearity_test(X, y, family=family, statistic="adaptive", rng=0)))
    assert (
        f"scale (p = {result.pvalue:.3g}), so linearity is rejected" in result.summary()
        and result.to_dict()["family"] == family
    )
    assert "upwards" in result.bend.description or "above" in result.bend.description
    panels = result.plot()
    assert panels[0, 2].get_title() == "Calibration" and len(panels[1, 2].lines[0].get_xdata()) <= 20
    assert plots.plot_bend(result)[0].get_ylabel() == "mean residual in bin"
    plt.close("all")


@quiet
@each_family
def test_diagnose_compares_by_deviance(family):
    X, y = draw(family, n=400, bend=0.8)
    found = flmmar.diagnose(X, y, family=family, remedies=["quadratic", "smooth_link"], n_resamples=99, rng=0)
    held_out, seen = found.comparison.held_out["linear"], y[~np.isnan(y)]
    assert found.remedies.at["linear", "error"] == pytest.approx(KINDS[family][1].deviance(seen, held_out) / len(seen))
    assert found.best_name != "linear" and "mean deviances" in found.summary().replace("\n", " ")
    filled = found.best.impute(X, y)
    assert (filled >= 0).all() and not (filled % 1).any() and "mean deviance of" in found.to_html()
    with pytest.raises(ValueError, match="'transformed_response' is not supported"):
        flmmar.diagnose(X, y, family=family, remedies="transformed_response")


@quiet
def test_diagnose_keeps_a_true_logistic_model_among_all_that_suit_it():
    found = flmmar.diagnose(*draw("binomial", n=80), family="binomial", n_resamples=19, rng=0)
    assert found.best_name == "linear" and not found.remedies["failure"].any()
    assert "kernel" in found.remedies.index and "transformed_response" not in found.remedies.index


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [BinaryClassifier()], expected_failed_checks=lambda _: {"check_fit2d_predict1d": "A single curve is accepted."}
)
def test_the_classifier_keeps_the_scikit_learn_contract(estimator, check):
    check(estimator)
