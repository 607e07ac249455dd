"""SparseFPCA against a known Gaussian process, the textbook formulas and fdapace."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar import DataWarning, SparseFPCA
from flmmar.core.sparse.gaussian_model import GaussianModel
from flmmar.core.sparse.mixtures import Mixture
from flmmar.core.sparse.visits import Visits

GRID = np.linspace(0, 1, 51)
VARIANCES = np.array([4.0, 1.0])
NOISE = 0.4
STOPPING_ERROR = 0.005 * NOISE  # the EM algorithm stops when a round changes the fit by less


def components(times):
    return np.sqrt(2) * np.array([np.sin(np.pi * times), np.sin(2 * np.pi * times)])


def draw(n, seed, fewest=1, most=6):
    """Return a matrix with NaN, and the true scores."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 2)) * np.sqrt(VARIANCES)
    X = 3 * GRID**2 + scores @ components(GRID) + rng.normal(scale=NOISE, size=(n, len(GRID)))
    X[rng.random(X.shape).argsort(axis=1) >= rng.integers(fewest, most + 1, (n, 1))] = np.nan
    return X, scores


def long_table(X):
    people, columns = np.nonzero(~np.isnan(X))
    return pd.DataFrame({"id": [f"P{row}" for row in people], "time": GRID[columns], "value": X[people, columns]})


@pytest.fixture(scope="module")
def known():
    X, scores = draw(2000, 0)
    fpca = SparseFPCA().fit(X)
    return X, scores * np.sign(np.sum(fpca.components_[:2] * components(GRID), axis=1)), fpca


def test_it_recovers_a_known_process(known):
    _, _, fpca = known
    assert fpca.explained_variance_ratio_[:2].sum() > 0.99
    np.testing.assert_allclose(fpca.explained_variance_[:2], VARIANCES, rtol=0.12)
    assert fpca.noise_variance_ == pytest.approx(NOISE**2, rel=0.1)
    np.testing.assert_allclose(fpca.mean_, 3 * GRID**2, atol=0.2)
    np.testing.assert_allclose(np.abs(fpca.components_[:2]), np.abs(components(GRID)), atol=0.12)

    products = np.trapezoid(fpca.components_[:, None] * fpca.components_, GRID)
    np.testing.assert_allclose(products, np.eye(fpca.n_components_), atol=1e-9)


def test_the_scores_are_nearly_as_good_as_if_the_model_were_known(known):
    X, scores, fpca = known
    errors = []
    for row, truth in zip(X, scores, strict=True):
        seen = ~np.isnan(row)
        signs = np.sign(np.sum(fpca.components_[:2] * components(GRID), axis=1))
        at_visits = signs[:, None] * components(GRID[seen])
        covariance = at_visits.T * VARIANCES @ at_visits + NOISE**2 * np.eye(seen.sum())
        errors.append(VARIANCES * (at_visits @ np.linalg.solve(covariance, (row - 3 * GRID**2)[seen])) - truth)
    assert np.mean((fpca.transform(X)[:, :2] - scores) ** 2) < 1.05 * np.mean(np.square(errors))


def test_scores_and_their_covariances_follow_the_textbook_formulas(known):
    X, _, fpca = known
    for row, scores, covariance in zip(X[:9], fpca.transform(X[:9]), fpca.score_covariances(X[:9]), strict=True):
        seen = ~np.isnan(row)
        of_visits = fpca.covariance_[np.ix_(seen, seen)] + fpca.noise_variance_ * np.eye(seen.sum())
        with_scores = fpca.explained_variance_[:, None] * fpca.components_[:, seen]
        weights = with_scores @ np.linalg.inv(of_visits)
        np.testing.assert_allclose(scores, weights @ (row - fpca.mean_)[seen], atol=1e-8)
        np.testing.assert_allclose(covariance, np.diag(fpca.explained_variance_) - weights @ with_scores.T, atol=1e-8)


def test_intervals_cover_for_one_visit_and_for_many(known):
    X, scores, fpca = known
    deviations = np.sqrt(fpca.score_covariances(X)[:, 0, 0])
    is_covered = np.abs(fpca.transform(X)[:, 0] - scores[:, 0]) < 1.96 * deviations
    counts = np.sum(~np.isnan(X), axis=1)
    assert 0.91 < is_covered[counts == 1].mean() < 0.99 and 0.91 < is_covered[counts > 4].mean() < 0.99

    curves, lower, upper = fpca.reconstruct(X)
    truth = 3 * GRID**2 + draw(2000, 0)[1] @ components(GRID)
    assert 0.91 < np.mean(((lower <= truth) & (truth <= upper))[:, 5:-5]) < 0.98
    np.testing.assert_allclose(fpca.inverse_transform(fpca.transform(X)), curves, atol=1e-9)

    _, _, wider = fpca.reconstruct(X, with_noise=True)
    np.testing.assert_allclose((wider - curves) ** 2 - (upper - curves) ** 2, 1.959964**2 * fpca.noise_variance_, 1e-5)


def test_it_agrees_with_fdapace():
    theirs = json.loads((Path(__file__).parents[1] / "reference" / "fdapace.json").read_text())
    fpca = SparseFPCA(2)
    scores = fpca.fit_transform(pd.DataFrame(theirs["visits"]))

    # The two smooth differently, so they agree only up to their sampling errors.
    np.testing.assert_allclose(fpca.explained_variance_, theirs["variances"], rtol=0.25)
    assert np.std(fpca.mean_ - theirs["mean"]) < 0.3
    for ours, other in zip(scores.T, np.transpose(theirs["scores"]), strict=True):
        assert abs(np.corrcoef(ours, other)[0, 1]) > 0.9


def test_a_mixture_has_the_density_of_its_normal_distributions():
    rng = np.random.default_rng(1)
    model = GaussianModel((0, 1), np.zeros(5), rng.normal(size=(2, 5)), 1.0)
    times, values = rng.random(3), rng.normal(size=3)
    covariances = np.array([[[1, 0.3], [0.3, 2]], [[0.5, 0], [0, 0.2]]])
    mixture = Mixture(np.array([0.3, 0.7]), rng.normal(size=(2, 2)), covariances, np.array([0.2, 0.9]))
    (factors,), (found,) = mixture.expected_factors(model.sums_of(Visits.of(np.zeros(3, int), times, values, 1)))

    F = model.loadings_at(times)
    densities, means = [], []
    for share, mean, covariance, noise in zip(*vars(mixture).values(), strict=True):
        of_values = F @ covariance @ F.T + noise * np.eye(3)
        densities.append(share * multivariate_normal(F @ mean, of_values).pdf(values))
        means.append(mean + covariance @ F.T @ np.linalg.solve(of_values, values - F @ mean))
    assert found - 1.5 * np.log(2 * np.pi) == pytest.approx(np.log(sum(densities)))
    np.testing.assert_allclose(factors, np.average(means, axis=0, weights=densities))


def test_every_container_gives_the_same_scores():
    X, _ = draw(80, 2)
    before = X.copy()
    expected = SparseFPCA().fit_transform(X)
    table = long_table(X)
    data = flmmar.from_table(table, gaps="sparse")
    wide = pd.DataFrame(X, columns=GRID)
    for given in (table, data, data.X, wide, flmmar.from_table(wide, gaps="sparse"), np.ma.masked_invalid(X)):
        fpca = SparseFPCA()
        np.testing.assert_allclose(fpca.fit_transform(given), expected, atol=1e-8)
        np.testing.assert_allclose(fpca.transform(table), expected, atol=1e-8)

    each = [rows for _, rows in table.groupby("id", sort=False)]
    by_lists = SparseFPCA(grid=[rows["time"] for rows in each]).fit_transform([rows["value"].tolist() for rows in each])
    np.testing.assert_allclose(by_lists, expected, atol=1e-8)
    np.testing.assert_array_equal(X, before)


def test_it_takes_scikit_fdas_irregular_curves():
    irregular = pytest.importorskip("skfda.representation.irregular")
    X, _ = draw(80, 2)
    table = long_table(X)
    starts = np.flatnonzero(~table["id"].duplicated())
    curves = irregular.FDataIrregular(starts, table["time"].to_numpy(), table["value"].to_numpy())
    np.testing.assert_allclose(SparseFPCA().fit(curves).transform(curves), SparseFPCA().fit_transform(X), atol=1e-8)


def test_units_and_the_order_of_rows_change_nothing():
    table = long_table(draw(80, 3)[0])
    expected = SparseFPCA().fit(table).reconstruct(table)[0]
    other = table.assign(time=1e4 + 365 * table["time"], value=1e6 + 1e3 * table["value"]).iloc[::-1]
    found = SparseFPCA().fit(other).reconstruct(other)[0]
    np.testing.assert_allclose((found[::-1] - 1e6) / 1e3, expected, atol=STOPPING_ERROR)


def test_replicates_at_one_time_count_as_their_mean_with_a_smaller_error(known):
    _, _, fpca = known
    twice = pd.DataFrame({"id": "a", "time": [0.3, 0.3], "value": [1.0, 2.0]})
    covariance = fpca.covariance_[15]
    expected = fpca.mean_ + covariance * (1.5 - fpca.mean_[15]) / (covariance[15] + fpca.noise_variance_ / 2)
    np.testing.assert_allclose(fpca.reconstruct(twice)[0][0], expected, atol=1e-8)
    assert "count as replicates" in flmmar.from_table(twice, gaps="sparse").repairs.notes[0]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.assign(value=t["value"].mask(t["id"] == "P7")), "'P7' have no measurement"),
        (lambda t: t.assign(value=t["value"].mask(t["id"] == "P7", np.inf)), "inf"),
        (lambda t: t.assign(time=t["time"] + 2 * pd.factorize(t["id"])[0]), "do not overlap.*align='start'"),
        (lambda t: t.assign(time=t["time"] + 2 * (pd.factorize(t["id"])[0] % 2)), "40 curves end by .* 40 start at 2"),
        (lambda t: pd.concat([t, t]), "repeat both the time and the value"),
        (lambda t: t.drop_duplicates("id"), "Only 0 of .* two or more times"),
        (lambda t: t.assign(value=1.0), "measurements are equal"),
        (lambda t: t.set_axis(["a", "b", "c"], axis=1).assign(a=1), "give no times"),
    ],
)
def test_visits_that_cannot_be_used_are_refused_by_their_cause(change, message):
    with pytest.raises(ValueError, match=message):
        SparseFPCA().fit(change(long_table(draw(80, 4)[0])))


def test_own_start_dates_work_once_they_are_aligned():
    X, _ = draw(80, 5)
    X[:, 0] = np.random.default_rng(5).normal(scale=NOISE, size=80)
    table = long_table(X)
    staggered = table.assign(time=table["time"] + pd.factorize(table["id"])[0] / 16)
    with pytest.warns(DataWarning, match="hardly any curve covers half.*align='start'"):
        SparseFPCA().fit(staggered)
    aligned = flmmar.from_table(staggered, align="start", gaps="sparse")
    np.testing.assert_allclose(SparseFPCA().fit_transform(aligned), SparseFPCA().fit_transform(X), atol=STOPPING_ERROR)


def test_new_visits_far_outside_the_fitted_times_are_named(known):
    _, _, fpca = known
    new = pd.DataFrame({"id": ["a", "a", "b"], "time": [0.5, 3, 0.5], "value": [1.0, 9.0, 1.0]})
    with pytest.warns(DataWarning, match="1 measurement.*not used.*'a'"):
        scores = fpca.transform(new)
    np.testing.assert_allclose(scores[0], scores[1])
    with pytest.raises(ValueError, match="'a' have no measurement near"):
        fpca.transform(new.iloc[1:])


def test_it_works_in_scikit_learn_and_its_pickle_holds_no_visits(known):
    X, scores, fpca = known
    pipeline = make_pipeline(SparseFPCA(2), LinearRegression())
    for given in (X[:150], flmmar.from_table(long_table(X[:150]), gaps="sparse").X):
        assert cross_val_score(pipeline, given, scores[:150, 0], cv=2).min() > 0.7

    assert SparseFPCA(5).fit_transform(X[:150]).shape == (150, 5)
    frame = pd.DataFrame(X[:150], [f"P{row}" for row in range(150)], GRID)
    named = SparseFPCA(2).set_output(transform="pandas").fit_transform(frame)
    assert list(named) == ["PC1", "PC2"] and named.index.equals(frame.index)
    assert len(pickle.dumps(fpca)) < 10_000


def test_all_distinct_times_need_no_matrix_of_them():
    rng = np.random.default_rng(6)
    people = np.repeat(np.arange(3000), 4)
    table = pd.DataFrame({"id": people, "time": rng.random(12_000), "value": rng.normal(size=12_000) + people % 7})
    tracemalloc.start()
    SparseFPCA().fit(table)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3000 * 12_000 * 8 / 5


def with_baseline(table):
    X, _ = draw(80, 7, fewest=51, most=51)
    frame = pd.DataFrame(X[:, ::12], columns=["baseline", "month1", "month3", "month6", "month12"])
    return frame.assign(month12=frame["month12"].mask(frame.index % 2 == 0))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: pd.concat([t, t.assign(value=30 - t["value"])]), "several quantities"),
        (lambda t: t.assign(time=t["time"].mask(t.index == 0, 99)), "Check the times 99.0, in the curves 'P0'"),
        (lambda t: t.assign(id=pd.factorize(t["id"])[0]).to_numpy(), "X has no gaps"),
        (with_baseline, "left out of the curves: 'baseline'"),
    ],
)
def test_likely_mistakes_get_a_warning(change, message):
    with pytest.warns(DataWarning, match=message):
        SparseFPCA().fit(change(long_table(draw(80, 7)[0])))


def test_new_times_in_another_unit_get_a_warning(known):
    table = long_table(draw(5, 8, fewest=3)[0])
    with pytest.warns(DataWarning, match="same unit"):
        known[2].transform(table.assign(time=table["time"] / 12))


def test_the_scores_of_a_long_table_can_be_labelled_by_its_ids():
    X, _ = draw(80, 9)
    for table in (long_table(X), long_table(X).set_index(["id", "time"])):
        scores = SparseFPCA(2).set_output(transform="pandas").fit_transform(table)
        assert scores.index.tolist() == [f"P{row}" for row in range(80)] and list(scores) == ["PC1", "PC2"]
        np.testing.assert_allclose(scores, SparseFPCA(2).fit_transform(X), atol=1e-8)
