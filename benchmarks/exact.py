"""The exact test beside goffda and a plain baseline, in a warm process."""

import subprocess
import sys
import timeit
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.baseline import plain_test, triple_loop
from benchmarks.goffda import goffda
from flmmar import FPCA, Dataset, SimplifiedRegressor, angle_matrix, datasets, linearity_test
from flmmar.simulation import Scenario
from flmmar.statistics.angles import merge_ties
from flmmar.statistics.angles_float32 import angle_matrix_float32, angle_sums_float32
from flmmar.support.runtime import as_worker, thread_count

ROUNDS = 3


def seconds(call: Callable[[], object], repeats: int) -> float:
    """Return the median time of a call."""
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def spread(values: Sequence[float]) -> str:
    """Write a median with its range."""
    ends = f" ({min(values):.3g}–{max(values):.3g})" * (len(values) > 1)
    return f"{np.median(values):.3g}{ends}" if np.isfinite(values).all() else ""


def _beside_goffda(case: str, data: Any, method: str, p: int, **options: Any) -> dict[str, str]:
    """Time both in turn, in several rounds. In each, goffda first warms up on a few rows."""
    ours, is_small = partial(linearity_test, **options), len(data.X) < 500
    warm_up = replace(data, y=np.where(np.arange(len(data.y)) < 50, data.y.T, np.nan).T)
    ours()
    times = np.array(
        [
            (
                seconds(ours, 21 if is_small else 7),
                goffda([warm_up, *[data] * (1 + 2 * is_small)], 1000, method, p).seconds[1:].median(),
            )
            for _ in range(ROUNDS)
        ]
    ).T
    return {"case": case, "flmmar": spread(times[0]), "goffda": spread(times[1]), "ratio": spread(times[1] / times[0])}


def speed() -> pd.DataFrame:
    """Seconds per test of 1000 resamples, beside goffda: the median and range of three rounds."""
    small, large = (Scenario(n, eta=None).draw(0) for n in (200, 1000))
    fixed, lasso = SimplifiedRegressor(n_components=5), SimplifiedRegressor("lasso", max_components=5)
    np.testing.assert_allclose(
        plain_test(small.X, small.y, small.grid)[0], linearity_test(small.X, small.y, estimator=fixed).statistic, 1e-4
    )
    cases = [
        ("n = 200", small, "fpcr", fixed),
        ("n = 1000", large, "fpcr", fixed),
        ("n = 200, LASSO", small, "fpcr_l1s", lasso),
    ]
    rows = [
        _beside_goffda(case, data, method, 5, X=data.X, y=data.y, estimator=estimator, calibration="plain")
        for case, data, method, estimator in cases
    ]
    ontario = replace(datasets.fetch_ontario("hourly_demand"), groups=None)
    alike = {"estimator": SimplifiedRegressor(n_components=10), "statistic": "pcvm_goffda", "response_components": 0.99}
    with warnings.catch_warnings(action="ignore"):
        rows.append(_beside_goffda("Ontario's curves, set up as goffda", ontario, "fpcr", 0, X=ontario, **alike))
        rows.append(_beside_goffda("Ontario's curves, both defaults", ontario, "fpcr", 0, X=ontario))
    return pd.DataFrame(rows)


def _deep(n: int) -> Dataset:
    """Return the paper's curves with a response that needs 25 components, and a quarter of it missing."""
    data, rng = Scenario(n).draw(0), np.random.default_rng(1)
    scores = FPCA(25).fit_transform(data.X)
    y = (scores / scores.std(axis=0)).sum(axis=1) + rng.normal(size=n)
    return Dataset(data.X, np.where(rng.random(n) < 0.25, np.nan, y), data.grid)


def default() -> pd.DataFrame:
    """Seconds per default call, as the median and range of 15: alone, and while another process keeps a core busy."""
    cases = {"200 simulated": _deep(200), "1000 simulated": _deep(1000), "Tecator": datasets.fetch_tecator()}
    cases["NIRsoil"], rows = datasets.fetch_nirsoil("Nt"), []
    for name, data in cases.items():
        with warnings.catch_warnings(action="ignore"):
            result = (call := partial(linearity_test, data, rng=0))()
            alone = timeit.repeat(call, number=1, repeat=15)
            with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
                try:
                    busy = timeit.repeat(call, number=1, repeat=15)
                finally:
                    other.kill()
        sizes = {"components": len(result.components), "guard": result.guard.width if result.guard else 0}
        rows.append({"curves": name} | sizes | {"alone": spread(alone), "beside a busy process": spread(busy)})
    return pd.DataFrame(rows)


def kernel() -> pd.DataFrame:
    """Nanoseconds per unordered triple of 1000 points, as the median and range of five."""
    scores, triples = FPCA(5).fit_transform(Scenario(1000).draw(0).X), 1000 * 999 * 998 / 6
    kernels = {"single precision": (angle_matrix_float32, 5)}
    kernels |= {f"exact, {count} components": (angle_matrix, count) for count in (5, 2, 1)}
    triple_loop(scores[:5])
    baseline = 1e9 * seconds(partial(triple_loop, scores[:400]), 3) / (400 * 399 * 398 / 6)
    rows = [{"kernel": "a plain triple loop", "1 thread": f"{baseline:.3g}"}]
    for name, (function, count) in kernels.items():
        times = partial(timeit.repeat, partial(function, scores[:, :count]), number=1, repeat=6)
        with as_worker():
            alone = 1e9 * np.array(times()[1:]) / triples
        together = 1e9 * np.array(times()[1:]) / triples
        rows.append({"kernel": name, "1 thread": spread(alone), f"{thread_count()} threads": spread(together)})
    return pd.DataFrame(rows)


def precision() -> pd.DataFrame:
    """The largest relative error of the statistic, over 1000 vectors of residuals and 3, 10 and 30 components."""
    rng, meat = np.random.default_rng(0), datasets.fetch_tecator().X
    curves = {"fertility": datasets.load_fertility().X, "Tecator": meat, "NIRsoil": datasets.fetch_nirsoil().X}
    curves |= {"Ontario": datasets.fetch_ontario().X, "phonemes": datasets.fetch_phoneme().X}
    curves["Tecator, twice with noise of 0.0001"] = np.vstack([meat, meat + 1e-4 * rng.normal(size=meat.shape)])
    curves["within 0.001 of a line"] = rng.normal(size=(300, 1)) + 1e-3 * rng.normal(size=(300, 40))
    rows = []
    for name, X in curves.items():
        errors, single = [], 0
        for scores in (FPCA(count).fit_transform(X) for count in (3, 10, 30)):
            design, residuals = np.c_[np.ones(len(X)), scores], rng.normal(size=(1000, len(X)))
            residuals -= residuals @ design @ np.linalg.pinv(design)
            quick, exact = (
                np.sum(residuals @ one(scores) * residuals, 1) for one in (angle_matrix_float32, angle_matrix)
            )
            errors.append(np.abs(quick / exact - 1).max())
            single += angle_sums_float32(*merge_ties(scores)[::2]) is not None
        rows.append({"curves": name, "in single precision": f"{single} of 3", "largest error": max(errors)})
    return pd.DataFrame(rows)
