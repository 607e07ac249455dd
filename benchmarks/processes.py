"""What needs a process of its own: the time to a first result, and peak memory."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from flmmar.plugins.builtin import PAPER_ESTIMATORS

FIRST_RESULT = """
import numpy, flmmar
X = numpy.random.default_rng(0).normal(size=(200, 201)).cumsum(axis=1)
flmmar.linearity_test(X, X[:, 100])
"""
LARGE = """
import resource, sys, time, flmmar
estimator, statistic, n, resamples = sys.argv[1:]
data = flmmar.simulation.Scenario(int(n)).draw(0)
flmmar.linearity_test(data.X[:99], data.y[:99], estimator=estimator, statistic="pcvm_sampled")  # warms the process
start = time.perf_counter()
flmmar.linearity_test(data.X, data.y, estimator=estimator, statistic=statistic, n_resamples=int(resamples), rng=0)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak / 1e9)
"""


def start() -> pd.DataFrame:
    """Seconds from starting Python, for a first test on 200 curves."""
    steps = {
        "import flmmar": "import flmmar",
        "flmmar --help": "import flmmar.cli; flmmar.cli.main(['--help'])",
        "first result, kernels not yet compiled": FIRST_RESULT,
        "first result, kernels cached": FIRST_RESULT,
    }
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for step, code in steps.items():
            began = time.perf_counter()
            subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache})
            rows.append({"step": step, "seconds": time.perf_counter() - began})
    return pd.DataFrame(rows)


def _timed(*arguments: object) -> list[float]:
    return [
        float(word) for word in subprocess.check_output([sys.executable, "-c", LARGE, *map(str, arguments)]).split()
    ]


def scaling() -> pd.DataFrame:
    """Median seconds of three runs, and peak memory, with 201 grid points and 28% of the responses missing."""
    cases = [(name, "auto", 1000) for name in PAPER_ESTIMATORS]
    rows = []
    for estimator, statistic, resamples in [
        *cases,
        ("imputed", "random_projections", 1000),
        ("imputed", "random_projections", 4000),
    ]:
        small, large = (
            np.array([_timed(estimator, statistic, n, resamples) for _ in range(3)]) for n in (10_000, 100_000)
        )
        row = {"estimator": estimator, "statistic": statistic, "resamples": resamples}
        row |= {"n=10,000": np.median(small[:, 0]), "n=100,000": np.median(large[:, 0])}
        row |= {"fastest": large[:, 0].min(), "slowest": large[:, 0].max()}
        rows.append(row | {"growth": row["n=100,000"] / row["n=10,000"], "peak GB": large[:, 1].max()})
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
    """Seconds for a first `diagnose` in a fresh process: the median and range of three."""
    rows = []
    for n in (0, 1000, 10_000, 100_000):
        seconds = [float(subprocess.check_output([sys.executable, "-c", DIAGNOSED, str(n)])) for _ in range(3)]
        name = f"{n:,} simulated curves" if n else "Tecator"
        rows.append({"data": name, "seconds": np.median(seconds), "fastest": min(seconds), "slowest": max(seconds)})
    return pd.DataFrame(rows)
