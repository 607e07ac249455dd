"""The runner: the paper's rates, backends, failures and checkpoints."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from flmmar import ImputedRegressor
from flmmar.plugins.builtin import PAPER_ESTIMATORS
from flmmar.simulation import Complete, CustomScenario, Scenario, rejection_table, run_study

SMALL = Scenario(30, grid=np.linspace(0, 1, 11))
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
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(study(client=client), expected, check_exact=True)
    assert not flag.exists()


def test_workers_use_one_thread():
    def draw(rng):
        from flmmar.core.runtime import thread_count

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
    (tmp_path / "study.json").write_text(json.dumps({"format": "flmmar-study", "version": 2, "study": {}}))
    with pytest.raises(ValueError, match="version 2"):
        run_study(SMALL, checkpoint=tmp_path)
