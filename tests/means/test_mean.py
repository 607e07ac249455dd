"""`estimate_mean` against literal formulas, statsmodels and known means."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, logit
from sklearn.linear_model import Ridge

from flmmar import DataWarning, estimate_mean
from flmmar.io.arguments.validation import make_sample
from flmmar.means.doubly_robust import adjust
from flmmar.means.folds import make_folds

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def simulated(n=200, seed=0):
    """Return curves, their standardised level, a mask that hides high curves more often, and the generator."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 12)).cumsum(axis=1)
    level = X.mean(axis=1) / np.sqrt(np.mean(np.minimum.outer(np.arange(1, 13), np.arange(1, 13))))
    return X, level, rng.random(n) < expit(level - 0.3), rng


@pytest.fixture
def numbers():
    X, level, hidden, rng = simulated()
    return X, np.where(hidden, np.nan, 5 + level + rng.normal(size=200))


def test_without_missing_responses_it_is_the_textbook_interval():
    X, y, _, _ = simulated(40)
    mean = estimate_mean(X, y, level=0.9)
    np.testing.assert_allclose([mean.estimate, mean.observed_mean], y.mean())
    np.testing.assert_allclose(mean.standard_error, stats.sem(y))
    np.testing.assert_allclose(mean.interval, stats.ttest_1samp(y, 0).confidence_interval(0.9))
    assert mean.tipping_point(10) == np.inf and np.ptp(mean.sensitivity([-5, 5])["estimate"]) == 0


def test_it_equals_the_literal_formula_with_scikit_learns_ridge(numbers):
    X, y = numbers
    seen = ~np.isnan(y)
    adjustment = adjust(make_sample(X, y), np.random.default_rng(0))
    fit = adjustment.fit

    predictions = np.empty(len(y))
    for fold, training in enumerate(fit.folds.training):
        held_out = fit.folds.of_row == fold
        ridge = Ridge(fit.model.penalty).fit(fit.design[training & seen, 1:], y[training & seen])
        predictions[held_out] = ridge.predict(fit.design[held_out, 1:])

    odds = 1 / adjustment.chances[seen] - 1
    correction = np.average((y - predictions)[seen], weights=odds)
    mean = estimate_mean(X, y, rng=0)
    np.testing.assert_allclose(mean.estimate, np.where(seen, y, predictions + correction).mean())
    np.testing.assert_allclose(mean.observed_interval, stats.ttest_1samp(y[seen], 0).confidence_interval())


def test_it_agrees_with_the_oracle_that_knows_both_models():
    X, level, hidden, rng = simulated(20_000)
    y = level + rng.normal(size=len(level))
    oracle = level + ~hidden * (y - level) / expit(0.3 - level)

    mean = estimate_mean(X, np.where(hidden, np.nan, y), rng=0)
    assert abs(mean.estimate - oracle.mean()) < 0.3 * stats.sem(oracle)
    assert mean.standard_error == pytest.approx(stats.sem(oracle), rel=0.07)
    assert mean.observed_interval[1] < -0.3


@pytest.mark.parametrize("wrong", ["response", "observance"])
def test_one_right_model_is_enough(wrong):
    X, level, hidden, rng = simulated(20_000, seed=1)
    y = level + rng.normal(0, 0.3, len(level))
    if wrong == "response":
        y += 2 * np.sin(2.5 * level) + 3 * (level > 1)
    else:
        hidden = rng.random(len(y)) < np.where(np.sin(3 * level) + level > 0.3, 0.8, 0.1)
    mean = estimate_mean(X, np.where(hidden, np.nan, y), rng=0)
    assert abs(mean.estimate - y.mean()) < 2 * mean.standard_error < abs(mean.observed_mean - y.mean()) / 5


def test_units_do_not_matter(numbers):
    X, y = numbers
    age = np.random.default_rng(1).normal(size=len(y))
    mean = estimate_mean(X, y, covariates=age, rng=0)
    for unit in (1e-12, 1e12):
        other = estimate_mean(7 + X / 1000, unit * (100 - y), covariates=age / unit, grid=np.arange(12) * 50, rng=0)
        np.testing.assert_allclose(100 - other.estimate / unit, mean.estimate, rtol=1e-6)
        np.testing.assert_allclose(other.standard_error / unit, mean.standard_error, rtol=1e-6)
        np.testing.assert_allclose(other.tipping_point(unit * 94) / unit, -mean.tipping_point(6), rtol=1e-6)


def test_clustered_standard_errors_equal_statsmodels():
    X, level, _, rng = simulated(240)
    site, year = np.divmod(np.arange(240), 12)
    y = level + rng.normal(size=20)[site] + rng.normal(size=12)[year]
    for groups in (site, np.column_stack([site, year])):
        expected = sm.OLS(y, np.ones(240)).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[0]
        np.testing.assert_allclose(estimate_mean(X, y, groups=groups).standard_error, expected)
    assert estimate_mean(X, y, groups=site).degrees_of_freedom == pytest.approx(19)


def test_replicates_that_share_a_response_count_once(numbers):
    X, y = numbers
    rows = np.repeat(np.arange(200), 1 + np.arange(200) % 3)
    once, repeated = estimate_mean(X, y, rng=0), estimate_mean(X[rows], y[rows], groups=rows, rng=0)
    np.testing.assert_allclose(repeated.interval, once.interval)
    assert repeated.n == 200


def test_time_order_finds_the_long_run_variance_in_any_order_of_rows():
    X, _, hidden, rng = simulated(6000)
    y = lfilter([1], [1, -0.7], rng.normal(size=6000))
    rows = rng.permutation(6000)
    complete = estimate_mean(X[rows], y[rows], order=rows)
    assert complete.standard_error == pytest.approx(1 / 0.3 / np.sqrt(6000), rel=0.2)

    seen = np.where(hidden, np.nan, y)
    in_order = estimate_mean(X, seen, order=np.arange(6000), rng=0)
    shuffled = estimate_mean(X[rows], seen[rows], order=rows, rng=0)
    np.testing.assert_allclose(shuffled.interval, in_order.interval, atol=0.1 * in_order.standard_error)
    assert in_order.standard_error > 1.4 * estimate_mean(X, seen, rng=0).standard_error


@pytest.mark.parametrize("design", ["groups", "crossed", "order", "series"])
def test_no_row_is_predicted_from_its_relatives(numbers, design):
    site, time = np.divmod(np.arange(200), 40)
    options, relations = {
        "groups": ({"groups": time}, [time]),
        "crossed": ({"groups": np.column_stack([site, time])}, [site, time]),
        "order": ({"order": np.arange(200)}, [np.arange(200)]),
        "series": ({"groups": site, "order": time}, [site, time]),
    }[design]
    folds = make_folds(make_sample(*numbers, **options), np.random.default_rng(0))
    for fold, training in enumerate(folds.training):
        held_out = folds.of_row == fold
        assert all(not set(labels[held_out]) & set(labels[training]) for labels in relations)
        if "order" in options:
            times = options["order"]
            assert not np.any((times[held_out].min() < times[training]) & (times[training] < times[held_out].max()))


def test_a_shift_of_numbers_moves_the_mean_by_the_missing_share(numbers):
    mean = estimate_mean(*numbers, rng=0)
    table = mean.sensitivity([-2, 0, 3])
    np.testing.assert_allclose(table["estimate"], mean.estimate + np.isnan(numbers[1]).mean() * table.index)
    np.testing.assert_allclose(table.loc[0, ["lower", "upper"]], mean.interval)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_true_shift_recovers_the_mean_and_the_tipping_point_is_the_smallest(family):
    X, level, hidden, rng = simulated(5000)
    index = 0.7 * level + 0.8 * hidden
    y = {
        "gaussian": rng.normal(index),
        "binomial": rng.binomial(1, expit(index)),
        "poisson": rng.poisson(np.exp(index)),
    }
    mean = estimate_mean(X, np.where(hidden, np.nan, y[family]), family=family, rng=0)
    truth = y[family].mean()
    shifted = mean.sensitivity(0.8).iloc[0]
    assert mean.interval[1] < shifted["lower"] < truth < shifted["upper"]

    for value in (truth, mean.interval[0] - 0.05):
        shift = mean.tipping_point(value)
        table = mean.sensitivity([0.999 * shift, shift])
        assert ((table["lower"] <= value) & (value <= table["upper"])).tolist() == [False, True]
    assert mean.tipping_point(mean.estimate) == 0


def test_a_proportion_stays_between_the_bounds_that_need_no_assumption():
    X, level, hidden, rng = simulated()
    is_ill = rng.random(200) < expit(level - 1)
    mean = estimate_mean(X, np.where(hidden, None, np.where(is_ill, "ill", "healthy")), family="binomial", rng=0)
    least = np.mean(is_ill & ~hidden)
    np.testing.assert_allclose(mean.sensitivity([-50, 50])["estimate"], [least, least + hidden.mean()])
    np.testing.assert_allclose(logit(mean.interval).mean(), logit(mean.estimate))
    assert mean.tipping_point(0.99) == np.inf and mean.tipping_point(-1) == -np.inf and "ill" in mean.quantity


def test_exposures_and_trials_give_the_overall_rate():
    X, level, hidden, rng = simulated(3000)
    sizes = np.ceil(5 * np.exp(level / 2))
    counts = rng.poisson(sizes * np.exp(level / 2))
    successes = rng.binomial(sizes.astype(int), expit(level))
    for y, options in [
        (counts, {"family": "poisson", "exposure": sizes}),
        (successes, {"family": "binomial", "trials": sizes}),
    ]:
        overall = y.sum() / sizes.sum()
        np.testing.assert_allclose(estimate_mean(X, y, **options).estimate, overall)
        mean = estimate_mean(X, np.where(hidden, np.nan, y), rng=0, **options)
        assert mean.observed_interval[1] < mean.interval[0] < overall < mean.interval[1]
        np.testing.assert_allclose(mean.observed_mean, y[~hidden].sum() / sizes[~hidden].sum())

    seen = np.where(hidden, np.nan, counts)
    in_hours, in_seconds = (estimate_mean(X, seen, family="poisson", exposure=k * sizes, rng=0) for k in (1, 3600))
    np.testing.assert_allclose(np.multiply(in_seconds.interval, 3600), in_hours.interval, rtol=1e-6)


def test_curves_without_a_chance_are_named():
    X, level, _, rng = simulated()
    frame = pd.DataFrame(X, index=[f"s{row}" for row in range(200)])
    with pytest.warns(DataWarning, match=r"is almost zero: rows 's\d+'"):
        mean = estimate_mean(frame, np.where(level < 0.6, level + rng.normal(size=200), np.nan), rng=0)
    assert level.argmax() in mean.rarely_observed and level[mean.rarely_observed].min() > 0.6


def test_a_small_random_part_with_responses_needs_no_warning():
    X, level, _, rng = simulated(4000)
    mean = estimate_mean(X, np.where(rng.random(4000) < 0.02, level + rng.normal(0, 0.3, 4000), np.nan), rng=0)
    assert not mean.cautions and np.ptp(mean.interval) < np.ptp(mean.observed_interval) / 2


def test_other_cautions(numbers):
    X, y = numbers

    def codes(X, y, **options):
        return {caution.code for caution in estimate_mean(X, y, rng=0, **options).cautions}

    with_gap = X.copy()
    with_gap[3, 2] = np.nan
    one_event = np.where(np.isnan(y), np.nan, y == np.nanmax(y))
    assert codes(X, y) == set()
    assert "dropped_rows" in codes(with_gap, y, gaps="drop")
    assert "few_responses" in codes(X[:12], y[:12])
    assert "few_groups" in codes(X, y, groups=np.arange(200) % 3)
    assert "rare_events" in codes(X, one_event, family="binomial") & codes(X, one_event, family="poisson")
    assert "short_series" in codes(X, y + np.arange(200), order=np.arange(200))
    assert "order_unused" in codes(X, y, groups=np.arange(200) // 4, order=np.arange(200) % 4)


def test_refusals(numbers):
    X, y = numbers
    counts = np.round(y.clip(0))
    for call, error, words in [
        (lambda: estimate_mean(X, X[:, :6] ** 2), ValueError, "curve as response"),
        (lambda: estimate_mean(X, 0 * y), ValueError, "constant"),
        (lambda: estimate_mean(X, y, groups=np.isnan(y)), ValueError, "Only one group"),
        (lambda: estimate_mean(X, y, level=95), ValueError, "level"),
        (lambda: estimate_mean(X, counts, family="poisson", exposure=1 + 0 * y), ValueError, "exposure is missing"),
        (lambda: estimate_mean(X, y).sensitivity([np.nan]), ValueError, "finite"),
        (lambda: estimate_mean(X, y).sensitivity("a lot"), TypeError, "shifts"),
        (lambda: estimate_mean(X, y).tipping_point(np.nan), ValueError, "finite"),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_the_result_is_plain_and_can_be_drawn(numbers):
    mean = pickle.loads(pickle.dumps(estimate_mean(*numbers, rng=0)))
    assert json.loads(json.dumps(mean.to_dict(), allow_nan=False))["estimate"] == mean.estimate
    assert f"{mean.estimate:.2f}" in mean.summary() and "To bring 6 into" in mean.summary(6)

    ax = replace(mean, quantity="$x^$").plot(Figure().subplots(), value=7)
    ax.figure.draw_without_rendering()
    assert ax.get_xlim()[1] > mean.tipping_point(7)
