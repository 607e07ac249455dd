"""Crossed groupings, nested ones, and several time series."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag
from scipy.signal import lfilter

import flmmar
from flmmar.core.sample.autocorrelation import Autocorrelation
from flmmar.estimators.stages import splits_of
from flmmar.io.arguments.validation import make_sample

BASIS = np.sin(np.pi * np.outer(np.arange(1, 5), np.linspace(0, 1, 30))) / np.arange(1, 5)[:, None]
QUICK = {"n_resamples": 99, "rng": 0}


def crossed(seed=0, curvature=0.0, n_sites=25, n_years=10):
    """Both the curves and the errors have an effect of the site and one of the year."""
    rng = np.random.default_rng(seed)
    site, year = np.divmod(np.arange(n_sites * n_years), n_years)
    parts = rng.normal(size=(n_sites, 5))[site] + 1.5 * rng.normal(size=(n_years, 5))[year]
    parts += 0.5 * rng.normal(size=parts.shape)
    y = parts[:, 0] + parts[:, 1] + curvature * parts[:, 0] ** 2 + parts[:, 4]
    return parts[:, :4] @ BASIS, np.where(rng.random(len(y)) < 0.2, np.nan, y), site, year


def several_series(seed=0, curvature=0.0, n_sites=4, n_days=60, shared=0):
    """Autoregressive curves and errors, with a level for each site, and perhaps shocks that the sites share."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n_sites, n_days, 5)) + shared * rng.normal(size=(n_days, 5))
    parts = (0.4 * lfilter([1], [1, -0.8], shocks, axis=1) + rng.normal(size=(n_sites, 1, 5))).reshape(-1, 5)
    y = parts[:, 0] + curvature * parts[:, 0] ** 2 + parts[:, 4]
    site, day = np.divmod(np.arange(len(y)), n_days)
    return parts[:, :4] @ BASIS, np.where(rng.random(len(y)) < 0.2, np.nan, y), site, day


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_crossed_groups_keep_a_true_model_that_one_grouping_rejects():
    samples = [crossed(seed) for seed in range(30)]
    both = [flmmar.linearity_test(X, y, groups=[site, year], **QUICK).pvalue for X, y, site, year in samples]
    one = [flmmar.linearity_test(X, y, groups=site, **QUICK).pvalue for X, y, site, _ in samples[:6]]
    assert np.sum(np.less_equal(both, 0.05)) <= 5 and np.median(one) <= 0.05

    X, y, site, year = crossed(curvature=0.3)
    assert flmmar.linearity_test(X, y, groups=[site, year], **QUICK).pvalue <= 0.05


@pytest.mark.parametrize("calibration", ["guarded", "strict"])
def test_an_effect_of_the_smaller_grouping_changes_nothing(calibration):
    X, y, site, year = crossed()
    options = {"groups": [site, year], "calibration": calibration, "estimator": flmmar.SimplifiedRegressor(), **QUICK}
    before = flmmar.linearity_test(X, y, **options)
    after = flmmar.linearity_test(X, y + 5 * np.cos(year), **options)
    np.testing.assert_allclose(before.marks, after.marks, atol=1e-7)
    np.testing.assert_allclose(np.bincount(year[~np.isnan(y)], before.marks), 0, atol=1e-7)


def test_every_way_to_name_two_groupings_gives_one_result():
    X, y, site, year = crossed()
    frame = pd.DataFrame(X).assign(y=y, site=site, year=year)
    pair = frame[["site", "year"]]
    results = [
        flmmar.linearity_test(frame, "y", groups=["site", "year"], **QUICK),
        flmmar.linearity_test(frame.set_index(["site", "year"]), "y", groups=("year", "site"), **QUICK),
        flmmar.linearity_test(pd.DataFrame(X), y, groups=pair[::-1], **QUICK),
        flmmar.linearity_test(X, y, groups=pair.to_numpy(), **QUICK),
        flmmar.linearity_test(X, y, groups=pl.DataFrame({"site": site, "year": year}), **QUICK),
        flmmar.linearity_test(X, y, groups={"site": site, "year": year}, **QUICK),
        flmmar.linearity_test(X, y, groups=pd.MultiIndex.from_frame(pair), **QUICK),
        flmmar.linearity_test(X, y, groups=list(zip(site, year, strict=True)), **QUICK),
        flmmar.linearity_test(flmmar.from_table(frame, "y"), groups=["site", "year"], **QUICK),
        flmmar.linearity_test(flmmar.from_table(frame, "y", groups=["site", "year"]), **QUICK),
    ]
    assert len({result.pvalue for result in results}) == 1
    assert "25 groups by 'site', resampled whole; crossed with 10 by 'year'" in results[0].summary()


def test_nested_groupings_reduce_to_the_outer_one_with_a_note():
    X, y, site, year = crossed()
    nested = flmmar.linearity_test(X, y, groups={"plot": 2 * site + year % 2, "site": site}, **QUICK)
    assert nested.pvalue == flmmar.linearity_test(X, y, groups=site, **QUICK).pvalue
    assert "by 'plot' are nested in those by 'site'" in nested.summary()


def test_the_grouping_that_holds_the_curves_is_resampled_however_small_it_is():
    X, y, site, year = crossed()
    sample = make_sample(X[year], y, groups={"site": site, "year": year})
    assert (sample.origin.grouped_by, sample.origin.crossed_by) == ("'year'", "'site'")


def test_scans_of_one_site_and_year_are_averaged_and_stay_crossed():
    X, y, site, year = crossed()
    rows = np.repeat(np.arange(len(y)), 2)
    twice = flmmar.linearity_test(X[rows], y[rows], groups=[site[rows], year[rows]], **QUICK)
    assert twice.pvalue == flmmar.linearity_test(X, y, groups=[site, year], **QUICK).pvalue and twice.n == len(y)


def test_too_few_levels_and_too_many_groupings_are_named():
    X, y, site, year = crossed(n_sites=5, n_years=4)
    with pytest.raises(ValueError, match="Too few groups: by 'site', 5"):
        flmmar.linearity_test(X, y, groups={"site": site, "year": year})

    X, y, site, year = crossed(n_sites=10, n_years=8)
    with pytest.warns(flmmar.DataWarning, match="Only 10 groups"):
        flmmar.linearity_test(X, y, groups=[site, year], **QUICK)
    with pytest.raises(ValueError, match="at most two crossed groupings"):
        flmmar.linearity_test(X, y, groups=[site, year, (site + year) % 3])
    with pytest.raises(ValueError, match="order= cannot be combined with two crossed groupings"):
        flmmar.linearity_test(X, y, groups=[site, year], order=year)


def test_a_forgotten_second_grouping_is_named():
    X, y, site, year = crossed()
    data = flmmar.from_table(pd.DataFrame(X).assign(y=y, site=site, year=year), "y")
    with pytest.warns(flmmar.DataWarning, match="same 'year'.*second grouping, beside 'site'"):
        flmmar.linearity_test(data, groups="site", **QUICK)


def test_no_fold_learns_from_the_site_or_the_year_of_a_row_that_it_predicts():
    X, y, site, year = crossed()
    sample = make_sample(X, y, groups=[site, year])
    splits = splits_of(sample, np.ones(len(y), bool), site % 10)
    assert (splits.scored.sum(axis=0) == 1).all()
    for left_out, scored in zip(*splits, strict=True):
        assert not {*site[scored]} & {*site[~left_out]} and not {*year[scored]} & {*year[~left_out]}


@pytest.mark.parametrize("selection", ["cv", "lasso", "pls", "ridge", "pspline"])
def test_every_selection_fits_crossed_groups(selection):
    X, y, site, year = crossed(n_sites=40, n_years=30)
    model = flmmar.ImputedRegressor(selection, random_state=0).fit(X, y, groups=[site, year])
    signal = X @ np.linalg.pinv(BASIS) @ [1, 1, 0, 0]
    assert np.corrcoef(model.predict(X), signal)[0, 1] > 0.9


def test_standard_errors_are_near_the_two_way_ones_of_statsmodels():
    X, y, site, year = crossed(n_sites=60, n_years=50)
    model = flmmar.SimplifiedRegressor(n_components=2).fit(X, y, groups=[site, year])
    seen = ~np.isnan(y)
    design = model.sample_.design(np.arange(2), seen)
    theirs = sm.OLS(y[seen], design).fit(cov_type="cluster", cov_kwds={"groups": np.column_stack([site, year])[seen]})

    # Ours are a little larger, because they are corrected for leverage.
    ratios = model.coefficient_table()["std err"].to_numpy() / theirs.bse
    assert (ratios > 0.98).all() and (ratios < 1.2).all()


def test_repeated_times_are_refused_and_the_advice_works():
    X, y, site, day = several_series()
    with pytest.raises(ValueError, match="name the series with groups="):
        flmmar.linearity_test(X, y, order=day)
    result = flmmar.linearity_test(X, y, order=day, groups=site, **QUICK)
    assert "4 time series" in result.summary() and result.serial.correlation == pytest.approx(0.8, abs=0.15)


def test_several_series_are_whitened_as_their_block_diagonal_correlation_demands():
    times = np.array([0.0, 1, 3, 4])
    correlation = block_diag(*[0.8 * 0.6 ** np.abs(times[:, None] - times) + 0.2 * np.eye(4)] * 3)
    shuffle = np.random.default_rng(0).permutation(12)
    serial = Autocorrelation(np.tile(times, 3)[shuffle], 0.6, 0.2, np.repeat(list("abc"), 4)[shuffle])
    np.testing.assert_allclose(serial.weigh(serial.whiten(correlation[shuffle][:, shuffle])), np.eye(12), atol=1e-12)


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_several_series_keep_a_true_model_and_find_a_curved_one():
    def pvalue(seed, curvature):
        X, y, site, day = several_series(seed, curvature)
        return flmmar.linearity_test(X, y, groups=site, order=day, **QUICK).pvalue

    assert sum(pvalue(seed, 0) <= 0.05 for seed in range(30)) <= 5
    assert pvalue(0, 0.3) <= 0.05


def test_short_series_on_the_same_times_are_tested_as_crossed_groups():
    X, y, site, year = crossed()
    as_series = flmmar.linearity_test(X, y, groups=site, order=year, **QUICK)
    assert as_series.pvalue == flmmar.linearity_test(X, y, groups=[site, year], **QUICK).pvalue
    assert "each time has a fixed effect" in as_series.summary()


def test_series_that_share_their_shocks_get_a_caution_whose_advice_removes_it():
    X, y, site, day = several_series(n_days=200, shared=2)
    with pytest.warns(flmmar.DataWarning, match="different series at the same time"):
        flmmar.linearity_test(X, y, groups=site, order=day, **QUICK)
    assert flmmar.linearity_test(X, y, groups=[site, day // 10], **QUICK).serious_cautions == []

    X, y, site, day = several_series(n_days=200)
    assert flmmar.linearity_test(X, y, groups=site, order=day, **QUICK).serious_cautions == []


def test_series_with_the_same_curves_get_that_caution_whatever_their_residuals():
    X, y, site, day = several_series()
    with pytest.warns(flmmar.DataWarning, match="curves of different series at the same time are very similar"):
        flmmar.linearity_test(X[day] + 0.2 * X, y, groups=site, order=day, **QUICK)
