"""What needs a process of its own: the time to a first result, and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.exact import spread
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


DIAGNOSED = """
import sys, time, warnings, flmmar
warnings.simplefilter("ignore")
n, diagnose = int(sys.argv[1]), flmmar.diagnose
data = flmmar.simulation.Scenario(n, delta=0.02).draw(0) if n else flmmar.datasets.fetch_tecator()
start = time.perf_counter()
diagnose(data.X, data.y, grid=data.grid, rng=0)
print(time.perf_counter() - start)
"""


def diagnosis() -> pd.DataFrame:
    """Seconds for a first `diagnose` in a fresh process: the median and range of three, but one run for a million."""
    rows = []
    for n in (0, 1000, 1_000_000):
        seconds = [
            float(subprocess.check_output([sys.executable, "-c", DIAGNOSED, str(n)]))
            for _ in range(1 if n > 1000 else 3)
        ]
        name = f"{n:,} simulated curves" if n else "Tecator"
        rows.append({"data": name, "seconds": spread(seconds)})
    return pd.DataFrame(rows)
