"""The folds, weights, threads, ties and options of the comparison of remedies."""

import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

from flmmar import diagnose, remedies
from flmmar.core.sample.families import GAUSSIAN
from flmmar.diagnostics.comparison import candidates, compare_remedies
from flmmar.diagnostics.ranking import error_table, ranked
from flmmar.io.arguments.validation import make_sample
from flmmar.remedies import cross_validation
from flmmar.remedies.folds import Rows
from flmmar.remedies.training import Training
from flmmar.remedies.tuning import LEFT_OUT

GRID = np.linspace(0, 1, 25)
MODES = np.cos(np.pi * np.arange(4)[:, None] * GRID) * np.array([8, 4, 2, 1])[:, None]
QUICK = {"n_resamples": 19, "rng": 0}

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    T = rng.normal(size=(n, 4))
    return T @ MODES, T, rng


def compare(sample, tried=None):
    return compare_remedies(sample, candidates(tried, response=sample.response), seed=0)


def training_of(sample):
    return Training(Rows.of(sample), sample.curves.domain, None, 0, sample.response.family)


def crossed_design(n_sites, n_years):
    site, year = np.divmod(np.arange(n_sites * n_years), n_years)
    return pd.DataFrame({"site": site, "year": year})


@pytest.mark.parametrize("design", ["independent", "crossed"])
def test_the_shortcuts_give_the_errors_of_literal_refits(design):
    X, T, rng = draw(96)
    y = T[:, 0] * T[:, 1] + rng.normal(size=96)
    training = training_of(make_sample(X, y, groups=crossed_design(12, 8) if design == "crossed" else None))
    features = np.column_stack([T[:, 0] * T[:, 1], T[:, 2] ** 2])
    linear_parts = np.array([[0, 0.1, 0.2, 0.3, 0.4], [0, 0, 0, LEFT_OUT, LEFT_OUT]])
    path = np.array([[1e-3, 1e-3], [1, 1]])

    def literal(penalties):
        kept = penalties < LEFT_OUT
        D = np.hstack([training.design, features])[:, kept]
        squares = 0
        for train, held in training.splits:
            b = np.linalg.solve(D[train].T @ D[train] + 96 * np.diag(penalties[kept]), D[train].T @ y[train])
            squares += np.sum((y[held] - D[held] @ b) ** 2)
        return squares / 96

    expected = [[literal(np.append(part, penalties)) for penalties in path] for part in linear_parts]
    np.testing.assert_allclose(training.errors_with(features, linear_parts, path), expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(320, 400), (400, 320)])
def test_the_leading_components_of_long_curves_are_scikit_learns(shape):
    X = np.random.default_rng(0).normal(size=shape).cumsum(axis=1)
    sample = make_sample(X, X[:, 9])
    scores = training_of(sample).design[:, 1:]
    expected = PCA(15, svd_solver="full").fit_transform(X * np.sqrt(sample.curves.domain.weights))
    np.testing.assert_allclose(np.abs(scores[:, :15]), np.abs(expected / expected.std(axis=0)), atol=1e-3)
    np.testing.assert_allclose(scores.T @ scores / len(X), np.eye(60), atol=0.01)


def test_threads_change_nothing_and_leave_nothing(monkeypatch):
    X, T, rng = draw(60)
    sample = make_sample(X, T[:, 0] ** 2 + rng.normal(size=60))
    monkeypatch.setattr(cross_validation, "_MIN_VALUES_FOR_THREADS", 0)
    tried = ["snv", "kernel", "smooth_link"]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = compare(sample, tried)

    before = list(warnings.filters), threading.enumerate()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    together = compare(sample, tried)
    pd.testing.assert_frame_equal(together.held_out, alone.held_out, check_exact=True)
    assert (list(warnings.filters), threading.enumerate()) == before


def test_a_users_code_stays_in_the_calling_thread_and_inside_the_folds(monkeypatch):
    seen = []

    class Model(remedies.Quadratic):
        def _learn(self, training):
            seen.append((threading.current_thread(), len(training.y)))
            super()._learn(training)

    class Step(remedies.SNV):
        def fit(self, X, y=None):
            seen.append((threading.current_thread(), len(X)))
            return super().fit(X, y)

    monkeypatch.setattr(cross_validation, "_MIN_VALUES_FOR_THREADS", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    X, T, rng = draw(50)
    assert compare(make_sample(X, T[:, 0] + 0.1 * rng.normal(size=50)), [Model(), Step()]).best_name == "linear"
    assert seen == [(threading.current_thread(), 45)] * 30


def with_sizes(family, n, index_of):
    X, T, rng = draw(n)
    if family == "poisson":
        sizes = rng.uniform(0.5, 40, n)
        return X, T, rng.poisson(sizes * np.exp(index_of(T))), {"family": family, "exposure": sizes}
    sizes = rng.integers(1, 60, n)
    return X, T, rng.binomial(sizes, 1 / (1 + np.exp(-index_of(T)))), {"family": family, "trials": sizes}


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_fits_and_deviances_with_sizes_are_those_of_statsmodels(family):
    sm = pytest.importorskip("statsmodels.api")
    X, T, counts, options = with_sizes(family, 200, lambda T: 0.4 * T[:, 0] - 0.3 * T[:, 3])
    if family == "poisson":
        model = sm.GLM(counts, sm.add_constant(T), sm.families.Poisson(), exposure=options["exposure"])
        per_unit = options["exposure"]
    else:
        model = sm.GLM(
            np.column_stack([counts, options["trials"] - counts]), sm.add_constant(T), sm.families.Binomial()
        )
        per_unit = 1
    expected = model.fit()

    sample = make_sample(X, counts, **options)
    training = training_of(sample)
    means = training.family.mean(training.design @ training.fit(training.design, np.zeros(5)))
    np.testing.assert_allclose(means * per_unit, expected.mu, rtol=2e-3)  # the padding is half an event

    found = compare(sample, [])
    deviance = model.family.deviance(model.endog, found.held_out["linear"].to_numpy() * per_unit)
    assert found.table.at["linear", "error"] == pytest.approx(deviance / 200)
    assert np.sum(found.best.residuals_**2) == pytest.approx(deviance)


@pytest.mark.parametrize("kind", [remedies.SmoothLink, remedies.Additive, remedies.Quadratic, remedies.Kernel])
def test_every_remedy_weighs_by_exposure_in_any_units(kind):
    X, T, rng = draw(150)
    rate = np.exp(T[:, 0] / 2 - T[:, 0] ** 2 / 8)

    # Every other row has almost no exposure, and a count of one there is a rate far too high.
    exposure = np.tile([500, 0.05], 75)
    counts = np.where(exposure > 1, rng.poisson(exposure * rate), np.arange(150) % 8 == 1)
    fitted = [kind().fit_sample(make_sample(X, counts, family="poisson", exposure=exposure * c)) * c for c in (1, 1e7)]
    assert np.median(np.abs(fitted[0] / rate - 1)) < 0.03
    np.testing.assert_allclose(fitted[1], fitted[0], rtol=1e-4)


def test_no_held_out_row_shares_a_site_or_a_year_with_its_training_rows():
    groups = crossed_design(12, 8).drop(index=[3, 17, 50])
    X, T, rng = draw(len(groups))
    y = np.where(rng.random(len(X)) < 0.8, T[:, 0], np.nan)
    sample = make_sample(X, y, groups=groups.reset_index(drop=True))
    rows = Rows.of(sample)

    def check(splits, labels):
        assert all(train.any() for train, _ in splits)
        for train, held in splits:
            for column in labels.T:
                assert not set(column[train]) & set(column[held])

    outer = rows.splits(10, rng)
    check(outer, groups.to_numpy())
    np.testing.assert_array_equal(outer.held.sum(axis=0), sample.observed)
    for train, _ in outer:
        inner = Training(rows[train], sample.curves.domain, None, 0).splits
        check(inner, groups.to_numpy()[train & sample.observed])


@pytest.mark.parametrize("n_years, curves", [(2, "own"), (3, "own"), (12, "year"), (12, "site")])
def test_few_years_and_curves_of_a_whole_group_can_be_compared(n_years, curves):
    groups = crossed_design(20, n_years)
    X, T, rng = draw(len(groups))
    rows = np.arange(len(X)) if curves == "own" else groups[curves].to_numpy()
    found = compare(make_sample(X[rows], T[rows, 0] + 0.1 * rng.normal(size=len(X)), groups=groups), [])
    assert found.table.at["linear", "error"] < 0.5


def test_the_intervals_respect_both_groupings():
    groups = crossed_design(40, 10)
    X, T, rng = draw(400)
    sample = make_sample(X, T[:, 0], groups=groups)

    # The rival's loss depends on the year alone, so its mean has the standard error of ten values.
    losses = rng.uniform(0.3, 0.7, 10)
    held_out = pd.DataFrame({"linear": sample.y + 1, "rival": sample.y + np.sqrt(losses[groups["year"]])})
    rival = error_table(held_out, Rows.of(sample), GAUSSIAN, rng).loc["rival"]
    standard_error = losses.std() / np.sqrt(10) / (2 * np.sqrt(losses.mean()))
    assert rival.gain_high - rival.gain_low == pytest.approx(2 * 1.96 * standard_error, rel=0.15)


def test_several_series_are_cut_into_the_same_stretches():
    X, T, rng = draw(3 * 47)
    site, day = np.divmod(rng.permutation(len(X)), 47)
    X[day % 9 == 0] = X[0]  # copies of one curve must not join their days into one fold
    sample = make_sample(X, T[:, 0], groups=site, order=day)
    splits = Rows.of(sample).splits(10, rng)
    assert sample.series is not None and len(splits) == 10
    for train, held in splits:
        np.testing.assert_array_equal(held, (day[held].min() <= day) & (day <= day[held].max()))
        assert not set(day[train]) & set(day[held]) and not set(X[train, 0]) & set(X[held, 0])


def table_with(errors):
    """Rank models of rising complexity, whose independent normal errors have exactly these sizes."""
    rng = np.random.default_rng(0)
    rows = Rows.of(make_sample(rng.normal(size=(200, 3)), rng.normal(size=200)))
    misses = rng.normal(size=(200, len(errors)))
    misses *= list(errors.values()) / np.sqrt(np.mean(misses**2, axis=0))
    table = error_table(pd.DataFrame(rows.y[:, None] + misses, columns=list(errors)), rows, GAUSSIAN, rng)
    return table.assign(complexity=range(len(errors)))


def test_the_simplest_model_within_one_standard_error_is_recommended():
    # The root mean square of 200 normal errors has a relative standard error of 1 / sqrt(400).
    table = table_with({"linear": 2, "outside": 1.07, "inside": 1.035, "best": 1})
    assert list(table.index[table.tied]) == ["inside", "best"] and ranked(table)[0] == "inside"


def test_the_linear_model_need_not_tie_to_be_kept():
    table = table_with({"linear": 1.09, "best": 1})
    assert not table.tied["linear"] and not table.clearly_worse["linear"] and ranked(table)[0] == "linear"


def test_the_ties_are_named_and_a_failure_is_not_among_them():
    X, T, rng = draw(120)
    twin = type("Twin", (remedies.Quadratic,), {"complexity": 9})()
    tried = {"twin": twin, "quadratic": "quadratic", "broken": LinearRegression(n_jobs="x")}
    found = compare(make_sample(X, T[:, 0] ** 2 + 0.5 * rng.normal(size=120)), tried)
    assert found.tied == ("quadratic", "twin") and found.best_name == "quadratic"
    assert found.table.tied.dropna().to_dict() == {"quadratic": True, "twin": True, "linear": False}


@pytest.mark.parametrize("option", [{"smooth": 4}, {"gaps": "repair"}, {"grid": GRID**2}, {"family": "poisson"}])
def test_a_remedys_own_option_is_refused_and_the_advice_works(option):
    X, T, rng = draw(40)
    y = rng.poisson(np.exp(1 + T[:, 0] / 2))
    (name,) = option
    refused = diagnose(X, y, remedies={"own": remedies.Remedy(**option)}, **QUICK).remedies.loc["own"]
    assert f"{name}=" in refused.failure and np.isnan(refused.error)

    tried = {"own": remedies.Remedy(**option), "plain": remedies.Remedy()}
    found = diagnose(X, y, remedies=tried, **option, **QUICK)
    assert found.remedies.error.nunique(dropna=False) == 1
    np.testing.assert_array_equal(found.best.get_params()[name], option[name])


def test_smoothing_reaches_the_folds():
    X = np.random.default_rng(0).normal(size=(60, 20))
    errors = [diagnose(X, X[:, 7], smooth=smooth, remedies=[], **QUICK).remedies.error.iloc[0] for smooth in (None, 4)]
    assert errors[0] < 0.05 and errors[1] > 0.5


def test_a_flat_curve_is_named_as_the_user_knows_it():
    X, T, _ = draw(40)
    X[7] = 1
    frame = pd.DataFrame(X, index=[f"scan{row}" for row in range(40)])
    assert "scan7" in diagnose(frame, T[:, 0], remedies=["snv"], **QUICK).remedies.failure["snv"]


def test_a_link_that_was_pickled_under_its_old_names_opens():
    X, T, _ = draw(60)
    link = remedies.SmoothLink().fit(X, np.tanh(T[:, 0]))._link
    old = pickle.loads(b"\x80\x02cflmmar.remedies.links\n_Link\n)\x81.")  # an empty instance, found by its old name
    old.__setstate__({f"_{name}": value for name, value in vars(link).items()} | {"means": T[:, 0], "deviance": 1})
    np.testing.assert_array_equal(old(T[:, 1]), link(T[:, 1]))
