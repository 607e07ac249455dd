"""What needs a process of its own: the time to a first result or diagnosis, and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from threadpoolctl import threadpool_limits

from benchmarks.exact import spread
from flmmar import datasets, diagnose
from flmmar.diagnostics.comparison import FOLDS
from flmmar.simulation import Scenario

FIRST_RESULT = """
import numpy, flmmar
X = numpy.random.default_rng(0).normal(size=(200, 201)).cumsum(axis=1)
flmmar.linearity_test(X, X[:, 100] + X[::-1, 50])
"""
# The curves are drawn in pieces, so that the process has never held more than them.
LARGE = """
import re, sys, time, numpy as np, flmmar
statistic, n, kind = sys.argv[1:]
X, y = np.empty((int(n), 201), kind), np.empty(int(n))
for start in range(0, len(X), 5000):
    data = flmmar.simulation.Scenario(5000).draw(start)
    X[start : start + 5000], y[start : start + 5000] = data.X, data.y
status = lambda key: int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
flmmar.linearity_test(X[:99], y[:99], statistic=statistic)
before, start = status("VmRSS"), time.perf_counter()
flmmar.linearity_test(X, y, statistic=statistic, rng=0).summary()
seconds, peak, bare = time.perf_counter() - start, status("VmHWM") - before, []
for _ in range(3):
    start = time.perf_counter()
    scores = X @ np.linalg.eigh(X.T @ X).eigenvectors[:, -30:]
    bare.append(time.perf_counter() - start)
print(seconds, np.median(bare), peak)
"""


def start() -> pd.DataFrame:
    """Seconds from starting Python to its end: the median and range of five, or of one where the cache is cold."""
    with tempfile.TemporaryDirectory() as folder:
        data, path = Scenario(60, grid=np.linspace(0, 1, 21)).draw(0), Path(folder, "tiny.csv")
        pd.DataFrame(data.X).assign(y=data.y).to_csv(path, index=False)
        command = "import flmmar.cli; flmmar.cli.main({})".format
        steps = [
            ("flmmar --help", command(["--help"]), 5),
            ("flmmar test, on 60 curves", command(["test", str(path), "--response", "y"]), 5),
            ("a first result in Python, kernels not yet compiled", FIRST_RESULT, 1),
            ("a first result in Python, kernels cached", FIRST_RESULT, 5),
        ]
        # An installed package has its bytecode, so let this one have it too.
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
        rows = []
        for step, code, repeats in steps:
            times = []
            for _ in range(repeats):
                began = time.perf_counter()
                subprocess.check_output([sys.executable, "-c", code], env=environment)
                times.append(time.perf_counter() - began)
            rows.append({"step": step, "seconds": spread(times)})
    return pd.DataFrame(rows)


def scaling() -> pd.DataFrame:
    """Seconds for a test and its summary, beside bare principal components: the median and range of three processes."""
    cases = [(statistic, n, "float64") for statistic in ("auto", "adaptive") for n in (250_000, 1_000_000)]
    rows = []
    for statistic, n, kind in [*cases, ("auto", 1_000_000, "float32")]:
        runs = (subprocess.check_output([sys.executable, "-c", LARGE, statistic, str(n), kind]) for _ in range(3))
        seconds, bare, peak = np.array([run.split() for run in runs], dtype=float).T
        row = {"statistic": statistic, "curves": f"{n:,}, {kind}", "seconds": spread(seconds)}
        rows.append(row | {"bare FPCA": spread(bare), "ratio": spread(seconds / bare), "GB beyond X": peak.max()})
    return pd.DataFrame(rows)


def _tune_pls(data: Any, n_jobs: int) -> None:
    """Do what a user would do instead of `diagnose`: choose among 1 to 20 PLS components, in as many folds."""
    observed = ~np.isnan(data.y)
    folds = KFold(FOLDS, shuffle=True, random_state=0)
    search = GridSearchCV(PLSRegression(), {"n_components": range(1, 21)}, cv=folds, n_jobs=n_jobs)
    with threadpool_limits(1):  # n_jobs alone decides how many cores it takes
        search.fit(data.X[observed], data.y[observed])


def time_diagnosis(data: Any) -> list[float]:
    """Return the seconds for the default `diagnose`, and for the search on one core and on all."""
    calls = [partial(diagnose, data.X, data.y, grid=data.grid, rng=0)]
    calls += [partial(_tune_pls, data, n_jobs) for n_jobs in (1, -1)]
    seconds = []
    for call in calls:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            call()
        seconds.append(time.perf_counter() - began)
    return seconds


FIRST_DIAGNOSIS = """
import benchmarks.processes, flmmar
print(*benchmarks.processes.time_diagnosis(flmmar.datasets.fetch_tecator()))
"""


def _diagnosis_row(name: str, runs: list[Any]) -> dict[str, str]:
    ours, one_core, all_cores = np.array(runs, dtype=float).T
    row = {"data": name, "diagnose": spread(ours)}
    row |= {"GridSearchCV, one core": spread(one_core), "ratio, one core": spread(ours / one_core)}
    return row | {"GridSearchCV, all cores": spread(all_cores), "ratio, all cores": spread(ours / all_cores)}


def diagnosis() -> pd.DataFrame:
    """Seconds for `diagnose`, and for GridSearchCV over 1 to 20 PLS components in ten folds: median, range of three."""
    sets = {
        "Tecator": datasets.fetch_tecator(),
        "NIRsoil": datasets.fetch_nirsoil(),
        "10,000 simulated curves": Scenario(10_000, delta=0.02).draw(0),
    }
    time_diagnosis(sets["Tecator"])  # loads the compiled kernels, and starts scikit-learn's worker processes
    rows = [_diagnosis_row(name, [time_diagnosis(data) for _ in range(3)]) for name, data in sets.items()]

    first_calls = [subprocess.check_output([sys.executable, "-c", FIRST_DIAGNOSIS]).split() for _ in range(3)]
    return pd.DataFrame([*rows, _diagnosis_row("Tecator, first call in a process", first_calls)])
