"""Curves that are read in place, and the quick and sketched statistics, against the ordinary ways."""

import json
import os
import pickle
import subprocess
import sys
import tracemalloc
from importlib import import_module

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster

import flmmar
from flmmar import FPCA, ImputedRegressor, angle_matrix, linearity_test
from flmmar.core.sample.observance import rarely_observed
from flmmar.io.arguments.validation import make_sample
from flmmar.simulation import Scenario
from flmmar.statistics.angles_float32 import angle_matrix_float32
from flmmar.support.runtime import running_once
from studies.curve_sets import curve_set

OPTIONS = {"n_resamples": 99, "rng": 0}


def draw(n, delta=0.0, m=11):
    data = Scenario(n, delta=delta, grid=np.linspace(0, 1, m)).draw(0)
    return np.ascontiguousarray(data.X), data.y


@pytest.fixture
def all_large(monkeypatch):
    """Lower the thresholds, so that a few thousand curves take the ways of a million."""

    def lower():
        monkeypatch.setattr("flmmar.support.blocks.MOST_COPIED", 1000)
        for module in [one for name, one in sys.modules.items() if name.startswith("flmmar.")]:
            if "MANY_ROWS" in vars(module):
                monkeypatch.setattr(module, "MANY_ROWS", 1000)

    import_module("flmmar.linearity")
    return lower


def assert_same(one, other, rtol=1e-3):
    np.testing.assert_allclose(
        [one.statistic, *one.null_distribution], [other.statistic, *other.null_distribution], rtol
    )


@pytest.mark.parametrize("store", ["array", "float32", "memmap", "dask"])
@pytest.mark.parametrize("statistic", ["auto", "adaptive"])
def test_curves_read_in_place_give_the_ordinary_result(store, statistic, all_large, tmp_path):
    X, y = draw(6000, 0.002)
    X[5000] = X[7]
    X, options = (
        X.astype(np.float32).astype(float),
        {"statistic": statistic, "covariates": np.arange(6000) % 3} | OPTIONS,
    )
    expected = linearity_test(X, y, estimator="simplified", **options)
    np.save(tmp_path / "X.npy", X)
    stored = {
        "array": X.copy(),
        "float32": X.astype(np.float32),
        "memmap": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": dask.array.from_array(X, chunks=(1700, 4)),
    }[store]
    all_large()
    result = linearity_test(stored, y, **options)
    assert type(result.sample.curves).__name__ == "LargeCurves" and result.sample.curves.copies[5000] == 7
    assert result.pvalue == pytest.approx(expected.pvalue, abs=0.03) and result.bend.part == expected.bend.part
    if statistic == "auto":
        assert_same(result, expected, 0.01)
    predicted = result.estimator.predict(stored, options["covariates"])
    np.testing.assert_allclose(predicted, expected.estimator.predict(X, options["covariates"]), atol=1e-6)
    np.testing.assert_array_equal(stored, X)


@pytest.mark.parametrize("store", [np.array, dask.array.from_array])
def test_gaps_and_other_options_leave_borrowed_curves_alone(store, all_large):
    X, y = draw(3000)
    X[[4, 2500], 3] = np.nan
    options = [{"gaps": "repair"}, {"gaps": "drop", "smooth": 5}, {"gaps": "drop", "groups": np.arange(3000) // 2}]
    options = [one | {"statistic": "pcvm_binned"} for one in options]  # the omnibus one is made of ranks, which jump
    expected = [linearity_test(X, y, estimator="simplified", **one, **OPTIONS) for one in options]
    all_large()
    with pytest.raises(ValueError, match="rows 4, 2500"):
        linearity_test(stored := store(X), y)
    for one, usual in zip(options, expected, strict=True):
        assert_same(linearity_test(stored, y, estimator="simplified", **one, **OPTIONS), usual, 0.01)
    with pytest.raises(ValueError, match="rows 4, 2500"):
        expected[0].estimator.predict(stored)
    with pytest.raises(ValueError, match="rows 4, 2500"):
        linearity_test(dask.array.ma.masked_equal(dask.array.from_array(np.nan_to_num(X, nan=-999)), -999), y)
    with pytest.raises(ValueError, match="constant"):
        linearity_test(store(np.ones_like(X)), y)
    np.testing.assert_array_equal(stored, X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_plots_and_diagnose_never_load_a_dask_array(all_large, monkeypatch):
    X, y = draw(21_000, 0.02)
    all_large()
    monkeypatch.setattr("flmmar.core.curves.large_curves.LargeCurves.values", property(lambda _: pytest.fail("loaded")))
    found = flmmar.diagnose(dask.array.from_array(X, chunks=(5000, -1)), y, remedies=["quadratic"], **OPTIONS)
    assert found.result.statistic_name == "omnibus_sketched" and found.result.pvalue == 0.01
    assert found.best_name == "quadratic" and found.missingness.pvalue == 0.01 and "score 1" in found.summary()
    assert max(len(line.get_xdata()) for ax in found.result.plot().flat[2:5] for line in ax.lines) <= 5000
    found.plot()
    plt.close("all")


def test_single_precision_curves_are_not_doubled():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50_000, 3), np.float32) @ rng.standard_normal((3, 800), np.float32)
    tracemalloc.start()
    linearity_test(X, X[:, 0] + rng.normal(size=50_000), **OPTIONS).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes


CAPPED = """
import resource, sys, numpy as np, flmmar
resource.setrlimit(resource.RLIMIT_DATA, (800_000_000,) * 2)
X = np.load(sys.argv[1], mmap_mode="r")
print(flmmar.linearity_test(X, np.load(sys.argv[2]), n_resamples=99, rng=0).statistic)
"""


def _block(number):
    rng = np.random.default_rng(number)
    return rng.normal(size=(2500, 4)) @ np.cos(np.outer(range(4), np.linspace(0, 3, 600)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_curves_larger_than_the_memory_allowed(tmp_path):
    """The curves take 0.96 GB; the process may take 0.8, and each Dask worker 0.6."""
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", float, (200_000, 600))
    for number in range(80):
        X[2500 * number : 2500 * (number + 1)] = _block(number)
    np.save(tmp_path / "y.npy", y := X[:, 9] + np.random.default_rng(99).normal(size=len(X)))
    X.flush()
    expected = linearity_test(np.array(X), y, **OPTIONS).statistic
    command = [sys.executable, "-c", CAPPED, tmp_path / "X.npy", tmp_path / "y.npy"]
    assert float(subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})) == pytest.approx(
        expected
    )
    (tmp_path / "X.npy").unlink()
    blocks = [dask.array.from_delayed(dask.delayed(_block)(number), (2500, 600), float) for number in range(80)]
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="600MB", **options) as cluster, Client(cluster):
        assert linearity_test(dask.array.concatenate(blocks), y, **OPTIONS).statistic == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("family, groups", [("gaussian", None), ("gaussian", 3), ("poisson", None), ("curve", None)])
@pytest.mark.parametrize("statistic", ["pcvm_binned", "adaptive_sketched"])
def test_block_sums_give_the_null_distribution_of_whole_resamples(family, groups, statistic, monkeypatch):
    (X, y), rng = draw(1500), np.random.default_rng(1)
    y = {"poisson": rng.poisson(np.exp(1 + X[:, 5] / 2)), "curve": X[:, :2] + rng.normal(size=(1500, 2))}.get(family, y)
    options = {"family": family.replace("curve", "gaussian"), "groups": groups and np.arange(1500) // groups}
    options |= {"statistic": statistic, "n_resamples": 1000, "rng": 0}
    quick = linearity_test(X, y, **options)
    monkeypatch.setattr("flmmar.resampling.residual_bootstrap.IndependentUnits.shortcut", lambda *_: None)
    whole = linearity_test(X, y, **options)
    assert quick.pvalue == pytest.approx(whole.pvalue, abs=0.08) and quick.parts == pytest.approx(whole.parts, abs=0.09)
    assert np.median(quick.null_distribution) == pytest.approx(np.median(whole.null_distribution), rel=0.1)


def test_an_unobserved_region_is_found_among_many_curves():
    X, y = draw(30_000)
    level = FPCA(1).fit_transform(X)[:, 0]
    hole = level > np.quantile(level, 0.98)
    flagged = rarely_observed(make_sample(X, np.where(hole, np.nan, y)))
    assert hole[flagged].mean() > 0.95 and len(flagged) > 0.7 * hole.sum()
    assert not len(rarely_observed(make_sample(X, y)))


@pytest.mark.parametrize(
    "curves, file", [("meat fat", "tecator.rda"), ("soil nitrogen", "NIRsoil.RData"), ("fertility", None)]
)
@pytest.mark.parametrize("count", [3, 10, 30])
@pytest.mark.parametrize("squeeze, twins", [(1, 0), (0.1, 0), (0.001, 0), (1, 1e-3), (1, 1e-5), (1, 1e-9)])
def test_the_quick_matrix_keeps_the_statistic_to_four_digits(curves, file, count, squeeze, twins, data_file):
    if file:
        data_file(file)
    scores, rng = FPCA(count).fit_transform(curve_set(curves)[0][:220]), np.random.default_rng(0)
    scores[:, 1:] *= squeeze
    if twins:
        scores[:60] = scores[60:120] + twins * scores[:, 0].std() * rng.normal(size=scores[:60].shape)
    design, residuals = np.c_[np.ones(len(scores)), scores], rng.normal(size=(300, len(scores)))
    residuals -= residuals @ design @ np.linalg.pinv(design)
    quick, exact = (
        np.sum(residuals @ make(scores) * residuals, axis=1) for make in (angle_matrix_float32, angle_matrix)
    )
    np.testing.assert_allclose(quick, exact, rtol=1e-4)


@pytest.mark.parametrize("dimension", [2, 5])
def test_numpy_alone_gives_the_same_matrix(dimension):
    scores = np.random.default_rng(0).normal(size=(40, dimension))
    scores[:3], scores[3] = scores[4], scores[5] + 1e-13
    with running_once():
        plain = angle_matrix(scores)
    np.testing.assert_allclose(plain, angle_matrix(scores), rtol=1e-9)


EVERYTHING = """
import json, warnings, numpy as np, flmmar
warnings.simplefilter("ignore")
data, found = flmmar.simulation.Scenario(190, grid=np.linspace(0, 1, 6)).draw(0), []
calls = [{"statistic": name} for name in flmmar.available_statistics()] + [{"estimator": "ipw_lasso"}]
calls += [{"y": data.y_complete > 0, "family": "binomial", "estimator": "simplified_lasso"}]
for call in calls:
    result = flmmar.linearity_test(**{"X": data.X, "y": data.y} | call, n_resamples=19, rng=0)
    found += [result.statistic, result.pvalue, result.fitted[0]]
print(json.dumps(found))
"""


def test_everything_works_without_compiling(capsys):
    plain = subprocess.check_output([sys.executable, "-c", EVERYTHING], env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    exec(EVERYTHING, {})
    np.testing.assert_allclose(json.loads(plain), json.loads(capsys.readouterr().out), rtol=1e-4)


def test_a_small_file_is_tested_without_loading_numba(tmp_path):
    np.savetxt(
        tmp_path / "a.csv", np.column_stack(draw(30)), delimiter=",", header="0,1,2,3,4,5,6,7,8,9,10,y", comments=""
    )
    code = "import sys, flmmar.cli; flmmar.cli.main(sys.argv[1:], standalone_mode=False); print('numba' in sys.modules)"
    words = ["test", tmp_path / "a.csv", "--response", "y"]
    assert subprocess.check_output([sys.executable, "-c", code, *words], text=True).endswith("False\n")


def test_a_fit_to_borrowed_curves_can_be_pickled(all_large):
    X, y = draw(2000)
    all_large()
    model = ImputedRegressor().fit(X, y)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).slope_band(rng=0), model.slope_band(rng=0))
