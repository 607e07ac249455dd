"""Where studies keep their progress, and the designs that several of them use."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from flmmar import SimplifiedRegressor
from flmmar.core.curves.grids import Array
from flmmar.simulation import CustomScenario, Simulated, rejection_table, remove_responses, run_study, squared_norm
from flmmar.support.runtime import as_worker

ROOT = Path(__file__).resolve().parents[1]


def resumable(name: str, scenarios: Any, *parts: Any, **options: Any) -> pd.DataFrame:
    """Run a study with a checkpoint under .checkpoints; with the paper's calibration, unless told otherwise."""
    options = {"calibration": "plain"} | options
    return run_study(scenarios, *parts, checkpoint=ROOT / ".checkpoints" / name, **options)


def rates(name: str, scenarios: Any, *parts: Any, **options: Any) -> pd.DataFrame:
    """Run a study, and return its rejection rates."""
    return rejection_table(resumable(name, scenarios, *parts, **options)).drop(columns="scenario")


def _average(measure: Callable[..., dict[str, float]], case: dict[str, Any], number: int, n_samples: int) -> pd.Series:
    with as_worker(), warnings.catch_warnings(action="ignore"):
        return pd.DataFrame([measure(np.random.default_rng([number, i]), **case) for i in range(n_samples)]).mean()


def averaged(measure: Callable[..., dict[str, float]], cases: list[dict[str, Any]], n_samples: int) -> pd.DataFrame:
    """Average ``measure(rng, **case)`` over seeded samples, for each case. Finished cases are kept in .checkpoints."""
    kept = joblib.delayed(joblib.Memory(ROOT / ".checkpoints", verbose=0).cache(_average))
    means = joblib.Parallel(-1, batch_size=1)(
        kept(measure, case, number, n_samples) for number, case in enumerate(cases)
    )
    return pd.DataFrame([case | {"n_samples": n_samples} | dict(mean) for case, mean in zip(cases, means, strict=True)])


def unequal_errors(rng: np.random.Generator, X: Array, grid: Array) -> Array:
    """Draw normal errors whose variance grows with the squared norm, and averages 0.01 in the paper's design."""
    return rng.normal(scale=0.1 * np.sqrt(0.25 + 0.5 * squared_norm(X, grid)))


def skewed_errors(rng: np.random.Generator, X: Array, grid: Array) -> Array:
    """Draw centred exponential errors with standard deviation 0.1."""
    return rng.exponential(0.1, len(X)) - 0.1


def linear_on(name: str, data: Any, n_components: int = 10) -> CustomScenario:
    """Keep real curves, make the response exactly linear in them, and remove a quarter of it.

    The signal and the error variance are those of the real response's fit on `n_components` components.
    """
    signal = SimplifiedRegressor(n_components=n_components, grid=data.grid).fit(data.X, data.y).predict(data.X)
    noise = np.nanstd(data.y - signal)

    def draw(rng: np.random.Generator) -> Simulated:
        y = signal + rng.normal(scale=noise, size=len(signal))
        return Simulated(data.X, remove_responses(data.X, y, 0.25, grid=data.grid, rng=rng), data.grid, y)

    return CustomScenario({"name": name}, draw)
