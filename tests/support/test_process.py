"""The library leaves the process as it found it, also when calls overlap in threads."""

import ast
import io
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import flmmar
from flmmar.support import runtime
from flmmar.support.messages import DataWarning, warn_of_data
from flmmar.support.warning_filters import ignoring_warnings, raising_warnings, recording_warnings

PATIENCE = 30  # seconds, after which a test that hangs fails


def overlap(first_block, second_block, inside_second=lambda: None):
    """Run two blocks in threads, so that the one that is entered first is also left first."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with first_block():
            first_in.set()
            assert second_in.wait(PATIENCE)
        first_out.set()

    def second():
        assert first_in.wait(PATIENCE)
        with second_block():
            second_in.set()
            assert first_out.wait(PATIENCE)
            return inside_second()

    with ThreadPoolExecutor(2) as pool:
        return [future.result() for future in (pool.submit(first), pool.submit(second))][1]


@pytest.mark.parametrize("block", [ignoring_warnings, raising_warnings, recording_warnings])
def test_overlapping_filters_leave_nothing_behind(block):
    before = list(warnings.filters), warnings.showwarning
    overlap(block, block)
    assert (warnings.filters, warnings.showwarning) == before


@pytest.mark.parametrize("block", [ignoring_warnings, raising_warnings, recording_warnings])
def test_another_thread_is_still_heard(block):
    with pytest.warns(UserWarning, match="elsewhere"), block(), ThreadPoolExecutor(1) as pool:
        pool.submit(warnings.warn, "elsewhere").result()


def test_a_filter_outlasts_that_of_another_thread():
    def warn():
        with pytest.raises(UserWarning):
            warnings.warn("still an error", stacklevel=1)

    overlap(raising_warnings, raising_warnings, warn)


def test_our_warnings_stay_silent_if_another_library_drops_the_filter():
    with warnings.catch_warnings(record=True, action="always") as shown:
        overlap(warnings.catch_warnings, ignoring_warnings, lambda: warn_of_data("from a refit"))
        overlap(nullcontext, nullcontext, lambda: warn_of_data("from a fit"))
    assert [str(one.message) for one in shown] == ["from a fit"]


def test_filters_match_by_category_and_message_and_reach_a_team():
    with recording_warnings() as recorded, ignoring_warnings(DataWarning, "minor"):
        with runtime.thread_team(True) as run:
            run(warn_of_data, ["minor", "minor", "major", "major"])
        warnings.warn("minor", stacklevel=1)
        assert pickle.loads(pickle.dumps(warnings.filters))  # as scikit-learn does for its workers
    assert list(map(str, recorded)) == ["major", "major", "minor"]


def test_no_module_changes_the_filters_of_the_whole_process():
    owns_its_process = {"parser.py", "warning_filters.py"}
    unsafe = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "threadpool_limits"}
    found = [
        f"{path.name}:{node.lineno}"
        for path in Path(flmmar.__file__).parent.rglob("*.py")
        if path.name not in owns_its_process and any(word in path.read_text("utf-8") for word in unsafe)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if getattr(node, "attr", getattr(node, "id", None)) in unsafe
    ]
    assert not found, "Use support.warning_filters or support.runtime."


def test_two_tests_that_overlap_leave_the_filters_alone():
    X = np.random.default_rng(0).normal(size=(40, 12)).cumsum(axis=1)
    y = X.mean(axis=1) + np.random.default_rng(1).normal(size=40)
    inside, done, n_fits = [threading.Event(), threading.Event()], threading.Event(), [0, 0]

    class Line:
        """Pauses among its refits, so that the test that starts first also ends first."""

        def __init__(self, number):
            self.number = number

        def fit(self, X, y):
            self.line = np.polyfit(X.mean(axis=1), y, 1)
            n_fits[self.number] += 1
            if n_fits[self.number] == 10:
                inside[self.number].set()
                (done if self.number else inside[1]).wait(PATIENCE)
            return self

        def predict(self, X):
            return np.polyval(self.line, X.mean(axis=1))

    flmmar.linearity_test(X, y, n_resamples=19, rng=0)  # other libraries add filters of their own on import
    before = list(warnings.filters)
    test = partial(flmmar.linearity_test, X, y, n_resamples=19, rng=0, calibration="plain")  # which refits
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(test, estimator=Line(0))
        assert inside[0].wait(PATIENCE) or first.result()
        second = pool.submit(test, estimator=Line(1))
        first.result()
        done.set()
        second.result()
    assert warnings.filters == before


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("first", [runtime.as_worker, lambda: runtime.one_blas_thread(True)])
def test_overlapping_thread_limits_are_undone_by_the_last_to_leave(first):
    def set_threads(limits):
        # In a thread that ends, since threadpoolctl may reserve the setting for the thread that changed it.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(threadpool_limits, limits, "blas").result()

    original = max(blas_threads())
    set_threads(2)
    try:
        before = threadpool_info()
        assert overlap(first, runtime.as_worker, blas_threads) == {1}
        with first():
            assert blas_threads() == {1}
        assert threadpool_info() == before
    finally:
        set_threads(original)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.skipif("TQDM_DISABLE" in os.environ, reason="tqdm has turned all bars off")
@pytest.mark.parametrize(
    ("stream", "setting", "appears"),
    [
        (io.StringIO, "", False),
        (Terminal, "", True),
        (Notebook, "", True),
        (io.StringIO, "1", True),
        (Terminal, "0", False),
    ],
)
def test_bars_appear_where_someone_watches_or_asks(stream, setting, appears, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(runtime, "_SILENT_SECONDS", 0)
    monkeypatch.setenv("FLMMAR_PROGRESS", setting)
    with runtime.progress_bar(3, "resamples") as bar:
        bar.update(3)
    assert ("resamples" in sys.stderr.getvalue()) == appears


def test_a_bar_starts_no_thread_and_leaves_the_start_method_open():
    code = """
import multiprocessing, threading
from flmmar.support.runtime import progress_bar
with progress_bar(3, "resamples") as bar:
    bar.update(3)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"FLMMAR_PROGRESS": "1"})


@pytest.mark.skipif(not runtime.uses_kernels(), reason="nothing is compiled")
def test_a_kernel_runs_when_its_cache_is_full_or_damaged(tmp_path, monkeypatch):
    numba = pytest.importorskip("numba")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    def disk_full(*arguments):
        raise OSError(28, "No space left on device")

    assert runtime.compiled(double)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", disk_full)
    assert runtime.compiled(double)(3) == 6
    assert not index.exists()  # it would point to the code of an earlier version
