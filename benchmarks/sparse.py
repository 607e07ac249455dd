"""SparseFPCA beside fdapace's FPCA, and its time and memory for many people."""

import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.exact import spread
from benchmarks.goffda import r_can_load
from flmmar import SparseFPCA, from_table, linearity_test
from flmmar.core.curves.grids import Array

VARIANCES = np.array([4, 2, 1, 0.25])
NOISE = 0.5  # the standard deviation of a measurement's error
N_COMPARED = 3  # the leading scores, which both programs find
N_SAMPLES = 5


def components(times: Array) -> Array:
    """Evaluate four orthonormal functions on [0, 1], with a row for each."""
    return np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, 5) - 0.5, times))


def mean(times: Array) -> Array:
    """Evaluate the mean curve."""
    return times + np.sin(2 * np.pi * times)


def draw(n: int, fewest: int, most: int, seed: int, n_days: int | None = None) -> tuple[pd.DataFrame, Array]:
    """Return a long table of a Gaussian process, and the true scores. Times are continuous, or one of `n_days`."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, len(VARIANCES))) * np.sqrt(VARIANCES)
    counts = rng.integers(fewest, most + 1, n)
    people = np.repeat(np.arange(n), counts)
    if n_days is None:
        times = rng.random(len(people))
    else:
        times = np.concatenate([rng.choice(n_days, count, replace=False) for count in counts]) / (n_days - 1)

    values = mean(times) + np.sum(scores[people] * components(times).T, axis=1) + rng.normal(0, NOISE, len(people))
    table = pd.DataFrame({"id": people, "time": times, "value": values})
    return table.sort_values(["id", "time"], ignore_index=True), scores


def fdapace(table: pd.DataFrame) -> dict[str, Any]:
    """Fit a long table in R, and return the seconds that FPCA took and its estimates."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "visits.csv")
        table.to_csv(path, index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("fdapace.R"), path, folder], check=True)
        return {saved.name: np.loadtxt(saved) for saved in Path(folder).iterdir() if saved != path}


def _score_error(estimated: Array, scores: Array) -> float:
    """Return the root mean squared error of the leading scores. Their signs are arbitrary."""
    estimated = estimated[:, :N_COMPARED]
    scores = scores[:, :N_COMPARED]
    signs = np.sign(np.sum(estimated * scores, axis=0))
    return float(np.sqrt(np.mean((estimated * signs - scores) ** 2)))


def _one_sample(table: pd.DataFrame, scores: Array) -> dict[str, float]:
    began = time.perf_counter()
    estimated = SparseFPCA().fit_transform(table)
    ours = {"seconds": time.perf_counter() - began, "error": _score_error(estimated, scores)}
    if not r_can_load("fdapace"):
        return ours | {"their seconds": np.nan, "their error": np.nan}
    theirs = fdapace(table)
    return ours | {"their seconds": float(theirs["seconds"]), "their error": _score_error(theirs["scores"], scores)}


def against_fdapace() -> pd.DataFrame:
    """Seconds and the scores' error for 1000 people, with both programs' defaults: median and range of five samples."""
    SparseFPCA().fit(draw(100, 2, 5, seed=0)[0])  # imports what is needed, as R's library() does

    # fdapace works on a grid of all the distinct times, so it takes minutes if no two of them are equal.
    rows = []
    for times, n_days in {"any of 366 days": 366, "any of 51 days": 51}.items():
        for fewest, most in ((2, 5), (5, 10)):
            runs = pd.DataFrame([_one_sample(*draw(1000, fewest, most, seed, n_days)) for seed in range(N_SAMPLES)])
            row = {"times": times, "visits": f"{fewest} to {most}"}
            row |= {"SparseFPCA": spread(runs["seconds"]), "fdapace": spread(runs["their seconds"])}
            row |= {"ratio": spread(runs["their seconds"] / runs["seconds"])}
            rows.append(row | {"error": runs["error"].mean(), "fdapace's error": runs["their error"].mean()})
    return pd.DataFrame(rows)


def _seconds(call: Any) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _peak_megabytes(call: Any) -> float:
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def _many_people(n: int) -> dict[str, Any]:
    table, scores = draw(n, 2, 8, seed=0)
    y = scores[:, 0] + np.random.default_rng(1).normal(size=n)

    def fit() -> None:
        SparseFPCA().fit_transform(table)

    def test() -> None:
        with warnings.catch_warnings(action="ignore"):
            linearity_test(from_table(table, gaps="sparse"), y, rng=0)

    row: dict[str, Any] = {"people": f"{n:,}"}
    for name, call in {"SparseFPCA": fit, "test": test}.items():
        row[f"{name}, MB"] = round(_peak_megabytes(call))  # this first call also compiles any kernels
        row[f"{name}, seconds"] = spread([_seconds(call) for _ in range(3)])
    return row


def scaling() -> pd.DataFrame:
    """Peak memory and seconds from a long table with 2 to 8 visits each: median and range of three."""
    return pd.DataFrame([_many_people(n) for n in (1000, 10_000, 100_000)])
