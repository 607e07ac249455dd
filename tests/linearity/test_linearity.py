"""The whole test: references, invariances, size, and awkward input."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar import ImputedRegressor, SimplifiedRegressor, linearity_test
from flmmar.plugins.builtin import PAPER_ESTIMATORS
from flmmar.simulation import CustomScenario, Scenario, Simulated, remove_responses, run_study

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "fda_usc_flm_test.csv")
STATISTICS = flmmar.available_statistics()
METHODS = [(name, "pcvm") for name in (*PAPER_ESTIMATORS, "pls", "ridge", "pspline")]
METHODS += [("imputed", name) for name in STATISTICS if name not in ("auto", "pcvm")]
pytestmark = pytest.mark.filterwarnings("ignore:.*observance probabilities")


@pytest.mark.parametrize("case", list(REFERENCE.itertuples()), ids=lambda case: f"{case.data}-{case.n_components}")
def test_agrees_with_fda_usc(case, data_file):
    data_file(f"{case.data}.rda")
    data = getattr(flmmar.datasets, f"fetch_{case.data}")(case.response)
    rows = np.sort(np.unique(data.X, axis=0, return_index=True)[1])
    estimator = SimplifiedRegressor(n_components=case.n_components)
    result = linearity_test(data.X[rows], data.y[rows], grid=data.grid, estimator=estimator, n_resamples=20000, rng=0)
    assert result.n == case.n
    assert result.statistic == pytest.approx(case.statistic, rel=0.02)
    assert result.pvalue == pytest.approx(case.pvalue, abs=0.03)


@pytest.mark.slow
def test_holds_its_size_on_tecator_with_a_linear_response(data_file):
    data_file("tecator.rda")
    data = flmmar.datasets.fetch_tecator()
    signal = SimplifiedRegressor(n_components=10).fit(data.X, data.y).predict(data.X)

    def draw(rng):
        y = signal + rng.normal(scale=np.std(data.y - signal), size=len(signal))
        return Simulated(data.X, remove_responses(data.X, y, rng=rng))

    study = run_study(CustomScenario({"name": "tecator"}, draw), n_samples=1000, n_resamples=199, n_jobs=1)
    assert (study.pvalue <= 0.05).mean() <= 0.08


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "estimator, statistic, calibration",
    [(*method, "strict") for method in METHODS]
    + [("imputed", name, "guarded") for name in ("auto", "adaptive", "pcvm")],
)
def test_the_pvalue_has_no_units(estimator, statistic, calibration, seed):
    data = Scenario(n=50, delta=0.01, grid=np.linspace(0, 1, 41) ** 1.5).draw(seed)

    def pvalue(X=data.X, y=data.y, grid=data.grid):
        parts = {"estimator": estimator, "statistic": statistic, "calibration": calibration}
        return linearity_test(X, y, grid=grid, n_resamples=199, rng=1, **parts).pvalue

    changed = [
        pvalue(y=data.y + 1e5),
        pvalue(y=-1e-9 * data.y),
        pvalue(X=1e8 * data.X),
        pvalue(X=-1e-8 * data.X),
        pvalue(X=data.X + 100 * np.sin(5 * data.grid)),
        pvalue(grid=850 + 200 * data.grid),
    ]
    assert changed == [pvalue()] * 6


@pytest.mark.parametrize("kind", [SimplifiedRegressor, ImputedRegressor, flmmar.IPWRegressor])
def test_the_statistic_ignores_row_order_even_with_repeated_curves(kind, data):
    X, order = np.vstack([data.X[:45], data.X[:15]]), np.random.default_rng(0).permutation(60)
    one, other = (
        linearity_test(X[rows], data.y[rows], estimator=kind(n_components=3)) for rows in (slice(None), order)
    )
    assert one.statistic == pytest.approx(other.statistic, rel=1e-8)


@pytest.mark.slow
def test_the_seed_alone_fixes_the_pvalue_and_the_import_is_light():
    code = """
import json, sys, numpy, flmmar
numpy.random.seed(int(sys.argv[1]))
rng = numpy.random.default_rng(0)
X, y = rng.normal(size=(400, 30)).cumsum(axis=1), numpy.where(rng.random(400) < 0.8, rng.normal(size=400), numpy.nan)
y += X[:, 9]
runs = [flmmar.linearity_test(X, y, estimator="ipw_lasso", statistic=s, rng=5) for s in ("pcvm", "pcvm_sampled")]
heavy = [name for name in ("matplotlib", "statsmodels", "dask") if name in sys.modules]
print(json.dumps([[run.pvalue for run in runs], heavy]))
"""
    outputs = []
    for threads in "13":
        env = os.environ | dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
        outputs.append(json.loads(subprocess.check_output([sys.executable, "-c", code, threads], env=env)))
    assert outputs[0] == outputs[1] and outputs[0][1] == []


def test_reselecting_equals_fresh_fits_on_each_resample(data):
    drawn = []

    def recorded(rng, shape):
        drawn.append(rng.normal(size=shape))
        return drawn[-1]

    result = linearity_test(
        data.X, data.y, multiplier=recorded, n_resamples=15, reselect=True, rng=0, calibration="plain"
    )
    seen, sizes = ~np.isnan(data.y), set()
    for multipliers, replica in zip(drawn[-1], result.replicas, strict=True):
        y = data.y.copy()
        y[seen] = result.fitted + multipliers * result.residuals
        model = ImputedRegressor().fit(data.X, y)
        np.testing.assert_allclose(replica, (y - model.predict(data.X))[seen], atol=1e-10)
        sizes.add(model.tuning_)
    assert len(sizes) > 1


def test_a_plain_regressor_gives_the_result_of_the_same_built_in_fit(data):
    X, plain = data.X[:, ::70], LinearRegression()
    own = linearity_test(X, data.y, estimator=SimplifiedRegressor(n_components=3), n_resamples=50, rng=0)
    result = linearity_test(X, data.y, estimator=plain, calibration="plain", n_resamples=50, rng=0)
    np.testing.assert_allclose(result.null_distribution, own.null_distribution)
    assert not hasattr(plain, "coef_")


def test_a_pipeline_gets_the_grid_in_its_first_step_only(data):
    pipeline = make_pipeline(flmmar.FPCA(4), ImputedRegressor())
    fitted = linearity_test(data.X, data.y, grid=5 * data.grid, estimator=pipeline, n_resamples=3).estimator
    assert fitted[0].grid_[-1] == 5 and len(fitted[1].sample_.y) == 60


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


BAD = {
    "differ in length": lambda X, y: dict(X=X, y=y[:-1]),
    "infinite values.*rows 3": lambda X, y: dict(X=spoiled(X, (3, 7), np.inf), y=y),
    "y is infinite in rows 4": lambda X, y: dict(X=X, y=spoiled(y, 4, -np.inf)),
    "gaps.*rows 2, 9": lambda X, y: dict(X=spoiled(X, ([2, 9], 5), np.nan), y=y),
    "Too few observed": lambda X, y: dict(X=X, y=spoiled(y, slice(3, None), np.nan)),
    "curves are constant": lambda X, y: dict(X=np.tile(X[0], (60, 1)), y=y),
    "first component is constant": lambda X, y: dict(X=spoiled(X, ~np.isnan(y), X[0]), y=y),
    "only 2 are distinct": lambda X, y: dict(X=np.tile(X[:2], (30, 1)), y=y),
    "repeated points": lambda X, y: dict(X=X, y=y, grid=spoiled(np.arange(201), 1, 0)),
    "grid has 3 points": lambda X, y: dict(X=X, y=y, grid=[1, 2, 3]),
    "responses are constant": lambda X, y: dict(X=X, y=0 * y + 0.1),
    "too extreme": lambda X, y: dict(X=X, y=1e170 * y),
    "one row per curve": lambda X, y: dict(X=X[:, 0], y=y),
    "n_resamples must be at least 1": lambda X, y: dict(X=X, y=y, n_resamples=0),
    "Choose from: simplified, imputed": lambda X, y: dict(X=X, y=y, estimator="imputated"),
    "n_components=59 is too many": lambda X, y: dict(X=X, y=y, estimator=ImputedRegressor(n_components=59)),
    "fits any response": lambda X, y: dict(X=X, y=y, estimator=KNeighborsRegressor(1), calibration="strict"),
    "another grid": lambda X, y: dict(X=X, y=y, grid=range(201), estimator=ImputedRegressor(grid=range(1, 202))),
    "201 finite values": lambda X, y: dict(X=X, y=y, slope=[1, 2]),
    "'a' is missing.*rows 1": lambda X, y: dict(X=X, y=y, covariates={"a": spoiled(X[:, 0], 1, np.nan)}),
    "'b' is constant or a linear": lambda X, y: dict(X=X, y=y, covariates={"a": X[:, 0], "b": 2 * X[:, 0]}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message, data):
    with pytest.raises(ValueError, match=message):
        linearity_test(**BAD[message](data.X, data.y))


@pytest.mark.parametrize("estimator, statistic", METHODS)
def test_degenerate_samples_give_finite_results(estimator, statistic, data):
    rank_one = np.outer(data.X[:, 0], np.sin(data.grid))
    cases = {
        "repeated": (np.tile(data.X[:20], (3, 1)), data.y),
        "rank one": (rank_one, data.y),
        "complete": (data.X, data.y_complete),
        "tiny": (data.X[:6], data.y_complete[:6]),
        "white noise": (np.random.default_rng(0).normal(size=(60, 100)), data.y),
        "perfect": (rank_one, 3 * data.X[:, 0] + 0 * data.y),
    }
    for name, (X, y) in cases.items():
        result = linearity_test(X, y, estimator=estimator, statistic=statistic, n_resamples=49, rng=0)
        assert 0 < result.pvalue <= 1 and np.isfinite([result.statistic, *result.null_distribution]).all(), name
    assert result.pvalue == 1 and "exactly" in result.summary()


def test_the_callers_arrays_are_neither_changed_nor_kept(data):
    X, y = data.X.copy(), data.y.copy()
    result = linearity_test(X, y, estimator=Ridge(copy_X=False), n_resamples=5, smooth=10)
    np.testing.assert_array_equal(X, data.X)
    np.testing.assert_array_equal(y, data.y)
    assert not np.shares_memory(linearity_test(X, y).sample.curves.values, X)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_smoothing_gives_the_papers_explained_variance(data_file):
    data_file("aemet.rda")
    smooth = flmmar.smooth_curves(flmmar.datasets.fetch_aemet().X, 21)
    assert flmmar.FPCA(3).fit(smooth).explained_variance_ratio_.sum() == pytest.approx(0.9963, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, file, n, missing", [("aemet", "aemet.rda", 63, 11), ("nirsoil", "NIRsoil.RData", 825, 378)]
)
def test_all_six_estimators_run_on_real_missing_responses(name, file, n, missing, data_file):
    data_file(file)
    data = getattr(flmmar.datasets, f"fetch_{name}")()
    table = flmmar.compare_estimators(data.X, data.y, grid=data.grid, rng=0)
    assert list(table.index) == list(PAPER_ESTIMATORS) and table.pvalue.between(0, 1, "right").all()
    assert set(table.n) == {n} and set(table.n_observed) == {n - missing}


@pytest.mark.slow
def test_slow_refits_show_a_progress_bar():
    code = """
import time, flmmar, sklearn.linear_model
class Slow(sklearn.linear_model.Ridge):
    def fit(self, X, y):
        time.sleep(0.1)
        return super().fit(X, y)
flmmar.linearity_test(flmmar.datasets.load_fertility(), estimator=Slow(), calibration="plain", n_resamples=25)
"""
    env = {name: value for name, value in os.environ.items() if name != "TQDM_DISABLE"} | {"FLMMAR_PROGRESS": "1"}
    assert b"resamples" in subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True).stderr
