"""The runner: the paper's rates, backends, failures and checkpoints."""

import importlib
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from flmmar import ImputedRegressor, SimplifiedRegressor, linearity_test
from flmmar.plugins.builtin import PAPER_ESTIMATORS
from flmmar.simulation import Complete, CustomScenario, Scenario, Simulated, rejection_table, run_study
from flmmar.simulation.fingerprints import fingerprint

SMALL = Scenario(30, grid=np.linspace(0, 1, 11))
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
QUICK = {"n_samples": 60, "n_resamples": 19}

# Runs as __main__, so its plugin cannot be imported by a worker, exactly like one from a notebook cell.
CELL = """
import os, pathlib, numpy as np, flmmar

@flmmar.register_estimator("from_a_cell")
class FromACell(flmmar.SimplifiedRegressor):
    def fit_sample(self, sample, flag=pathlib.Path(flag), parent=os.getpid()):
        if os.getpid() != parent and flag.exists():
            flag.unlink()
            os._exit(1)
        return super().fit_sample(sample)
"""


def without_times(study):
    return study.drop(columns=["seconds", "fit_seconds"])


@pytest.mark.slow
def test_a_slice_of_the_paper_holds_size_and_power():
    estimators = {"complete": Complete("simplified")} | {name: name for name in PAPER_ESTIMATORS}
    study = run_study(
        [Scenario(50), Scenario(50, delta=0.03)],
        estimators,
        n_samples=400,
        n_resamples=199,
        n_jobs=1,
        calibration="plain",
    )
    size, power = rejection_table(study).rejection_rate.to_numpy().reshape(2, -1)
    # Three standard errors around 0.05, and below the paper's weakest rate in this cell, 0.569.
    assert ((size > 0.017) & (size < 0.083)).all() and (power > 0.495).all()
    assert (study.query("estimator == 'complete'").n_observed == 50).all()


@pytest.mark.slow
def test_results_do_not_depend_on_the_backend_and_survive_a_dying_worker(tmp_path, monkeypatch):
    from flmmar.plugins.registry import registry

    monkeypatch.setitem(registry._entries, "estimator", registry.entries("estimator"))
    flag = tmp_path / "die once"
    exec(CELL, {"__name__": "__main__", "flag": str(flag)})

    def study(**backend):
        return without_times(run_study([SMALL, SMALL], ["from_a_cell", "ipw_lasso"], **QUICK, **backend))

    expected = study(n_jobs=1)
    assert expected.error.isna().all()
    pd.testing.assert_frame_equal(study(n_jobs=2), expected, check_exact=True)
    flag.touch()
    pd.testing.assert_frame_equal(study(n_jobs=2), expected, check_exact=True)
    assert not flag.exists()
    flag.touch()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(study(client=client), expected, check_exact=True)
    assert not flag.exists()


def test_workers_use_one_thread():
    def draw(rng):
        from flmmar.support.runtime import thread_count

        assert {thread_count(), *(pool["num_threads"] for pool in threadpool_info())} == {1}
        return SMALL.draw(rng)

    assert run_study(CustomScenario({"name": "threads"}, draw), n_jobs=1, **QUICK).error.isna().all()


def test_failures_are_recorded_and_counted():
    with pytest.warns(UserWarning, match="tests failed"):
        study = run_study(
            Scenario(20), {"greedy": ImputedRegressor(n_components=11), "fine": "imputed"}, n_jobs=1, **QUICK
        )
    greedy, fine = rejection_table(study).itertuples()
    assert len(study) == 120 and 0 < greedy.n_failed < 60 == greedy.n_failed + greedy.n_tests == fine.n_tests
    assert study.error.str.contains("too many").sum() == greedy.n_failed


@pytest.mark.slow
def test_resumes_after_a_kill_to_the_same_result(tmp_path):
    code = "import sys; from flmmar.simulation import *;"
    code += "run_study(Scenario(30), n_samples=300, n_jobs=1, checkpoint=sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path]) as child:
        while child.poll() is None and not list(tmp_path.glob("chunk*")):
            time.sleep(0.005)
        child.kill()
    finished = {path: os.stat(path).st_mtime_ns for path in tmp_path.glob("chunk*")}
    assert 0 < len(finished) < 12
    resumed, whole = (
        run_study(Scenario(30), n_samples=300, n_jobs=1, checkpoint=folder) for folder in (tmp_path, None)
    )
    pd.testing.assert_frame_equal(without_times(resumed), without_times(whole), check_exact=True)
    assert all(os.stat(path).st_mtime_ns == stamp for path, stamp in finished.items())


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n_resamples": 20},
        {"estimators": {"imputed": ImputedRegressor(max_components=7)}},
        {"scenarios": Scenario(30, grid=SMALL.grid, errors=lambda rng, X, grid: rng.normal(size=len(X)))},
    ],
)
def test_a_folder_of_another_study_is_refused(change, tmp_path):
    settings = {"scenarios": SMALL, "n_jobs": 1, "checkpoint": tmp_path} | QUICK
    run_study(**settings)
    with pytest.raises(ValueError, match="different study"):
        run_study(**settings | change)


def test_foreign_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        run_study(SMALL, checkpoint=tmp_path)
    (tmp_path / "study.json").write_text(json.dumps({"format": "flmmar-study", "version": 4, "study": {}}))
    with pytest.raises(ValueError, match="version 4"):
        run_study(SMALL, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_cluster_that_scales_from_zero_does_all_the_work():
    def draw(rng):
        warnings.warn(str(os.getpid()), stacklevel=1)
        return SMALL.draw(rng)

    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        study = run_study(CustomScenario({"name": "late"}, draw), client=client, **QUICK)
    assert study.warning.notna().all() and str(os.getpid()) not in set(study.warning)


# The edits are too slight to show in any one replicate.
EDITED = """
import functools, types, numpy as np, pandas as pd, flmmar
from flmmar.simulation.fingerprints import fingerprint
from flmmar.simulation import Scenario

SHARE, table = 1e-9, pd.DataFrame({"name": ["a", "b"], "share": [0, 2e-9]})
helpers = types.ModuleType("helpers")
helpers.share = lambda: 3e-9

@functools.cache
def cached():
    return 4e-9

class Errors:
    share = 5e-9
    def __init__(self):
        self.own = {"share": np.array([6e-9])}
    def __call__(self, rng, X, grid, default=7e-9):
        share = SHARE + table.share[1] + helpers.share() + cached() + self.share + self.own["share"] + default
        return rng.normal(size=len(X)) + (rng.random(len(X)) < share + inner())

def closure(share):
    return lambda: share
inner = closure(8e-9)

class Mine(flmmar.SimplifiedRegressor):
    def fit_sample(self, sample):
        if sample.n_observed < 9e-9 or self.selection in {"this", "that", "other"}:
            raise IndexError
        return super().fit_sample(sample)

def study(folder):
    scenario = Scenario(20, errors=Errors(), grid=np.linspace(0, 1, 5))
    return flmmar.simulation.run_study(scenario, [Mine()], n_samples=2, n_resamples=9, n_jobs=1, checkpoint=folder)
"""


def study_of(source, folder):
    exec(source, namespace := {"__name__": "__main__"})
    return namespace["study"](folder)


@pytest.mark.parametrize("digit", range(1, 10))
def test_any_edit_to_the_code_or_its_data_is_noticed(digit, tmp_path):
    first = study_of(EDITED, tmp_path)
    assert study_of("# A comment moves every line.\n" + EDITED, tmp_path).equals(first)
    with pytest.raises(ValueError, match="the estimator 'Mine' changed" if digit == 9 else "scenario 0 changed"):
        study_of(EDITED.replace(f"{digit}e-9", f"{digit}e-8"), tmp_path)


def test_another_process_finds_the_same_fingerprints(tmp_path):
    subprocess.run([sys.executable, "-c", f"{EDITED}\nstudy({str(tmp_path)!r})"], check=True)
    stored = json.loads((tmp_path / "chunk-0-0.json").read_text())
    assert study_of(EDITED, tmp_path)[stored["columns"]].to_numpy().tolist() == stored["rows"]


def test_failed_replicates_are_run_again(tmp_path):
    class Flaky(SimplifiedRegressor):
        def fit_sample(self, sample):
            if (tmp_path / ".broken").exists() and sample.n_observed % 2:
                raise OSError("the licence server is down")
            return super().fit_sample(sample)

    def study(folder):
        return run_study(SMALL, [Flaky(), "ipw"], n_jobs=1, checkpoint=folder, **QUICK)

    (tmp_path / ".broken").touch()
    with pytest.warns(UserWarning, match="tests failed"):
        broken = study(tmp_path)
    (tmp_path / ".broken").unlink()
    resumed, worked = study(tmp_path), broken.error.isna()
    pd.testing.assert_frame_equal(without_times(resumed), without_times(study(None)), check_exact=True)
    assert resumed[worked].equals(broken[worked]) and study(tmp_path).equals(resumed)


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    def draw(rng):
        run_study(SMALL, n_jobs=1, checkpoint=tmp_path, **QUICK)

    with pytest.warns(UserWarning, match="Another run is using"):
        run_study(CustomScenario({"name": "outer"}, draw), n_samples=1, n_jobs=1, checkpoint=tmp_path)


@pytest.mark.parametrize("label", ["scenario", "value", "n_components", "error", "estimator", "lower"])
def test_a_label_named_like_a_column_is_refused_at_the_start(label):
    with pytest.raises(ValueError, match=f"label '{label}'"):
        run_study(CustomScenario({label: 1}, None))


def test_families_groups_and_response_curves_reach_the_test():
    X, rng = SMALL.draw(0).X, np.random.default_rng(0)
    counts, curves, groups = rng.poisson(5, 30), rng.normal(size=(30, 3)), np.arange(30) // 3
    fixed = [Simulated(X, counts), Simulated(X, curves, family="gaussian", response_grid=[0, 1, 9], groups=False)]
    scenarios = [CustomScenario({"calibration": k}, lambda rng, data=data: data) for k, data in enumerate(fixed)]
    statistic = "pcvm_studentized"  # its value does not depend on the resamples
    study = run_study(
        scenarios, statistics=[statistic], family="poisson", groups=groups, n_samples=1, n_resamples=9, n_jobs=1
    )
    expected = (
        linearity_test(X, counts, family="poisson", groups=groups),
        linearity_test(X, curves, response_grid=[0, 1, 9], statistic=statistic),
    )
    np.testing.assert_allclose(study.value, [one.statistic for one in expected])
    assert list(study.calibration) == [0, 1]


def test_a_method_is_charged_for_what_it_takes_from_a_cache(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("flmmar.simulation.replicates.time", type("Clock", (), {"perf_counter": lambda: clock[0]}))

    def slow(points):
        clock[0] += 100
        return points[:, 0]

    def statistic(scores, context):
        weights = context.share(slow, scores) + context.share(slow, scores)
        return lambda residuals: (residuals @ weights**2) ** 2

    study = run_study(SMALL, ["imputed", "ipw"], statistics=[statistic], n_samples=1, n_resamples=9, n_jobs=1)
    assert clock == [100] and list(study.seconds) == [100, 100]


@pytest.mark.parametrize(
    "source",
    [
        "def thing():\n from own_helper import P\n return P",
        "def thing():\n import own_helper\n return own_helper.P",
        "import own_helper\nthing = lambda: print(own_helper.other, own_helper)",
        "import functools, own_helper\nthing = functools.partial(print, own_helper)",
        "thing = dict(sorted({'a': 1, 'b': -1}.items(), key=lambda item: item[1] * (P - 1.5)))",
        "def thing(): return thing.p\nthing.p = P",
        "class Table(dict):\n def get(self, p=P): return p\nthing = Table()",
        "import functools\nthing = functools.singledispatch(lambda x: 0)\nthing.register(int, lambda x, p=P: p)",
        "import functools\nclass A:\n def __init__(self): functools.update_wrapper(self, abs).p = P\nthing = A()",
        "from scipy.stats import t\nthing = t(P)",
        "thing = flmmar.linearity_test(data.X, data.y * P, n_resamples=9, rng=0)",
    ],
)
def test_a_fingerprint_changes_with_a_number_wherever_it_hides_and_only_then(source, monkeypatch):
    def of(number):
        vars(helper := type(sys)("own_helper")).update(P=number, other=0, __file__="/own_helper.py")
        monkeypatch.setitem(sys.modules, "own_helper", helper)
        np.random.random()  # noqa: NPY002
        exec(
            source,
            namespace := {"P": number, "flmmar": sys.modules["flmmar"], "data": SMALL.draw(0), "__name__": "mine"},
        )
        return fingerprint(namespace["thing"])

    assert of(1) == of(1) != of(2)


@pytest.mark.slow
def test_workers_do_not_keep_an_edited_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    for power in (2, 400):
        (tmp_path / "own_bend.py").write_text(f"def bend(X, grid): return abs(X[:, 0]) ** (2 / {power})")
        scenario = Scenario(30, delta=1, deviation=importlib.reload(importlib.import_module("own_bend")).bend)
        on_workers, here = (run_study(scenario, n_jobs=jobs, **QUICK).value for jobs in (3, 1))
        assert on_workers.equals(here)
