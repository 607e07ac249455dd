"""Size and power of the statistics and the multipliers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from flmmar.core.contracts import Context
from flmmar.core.curves.grids import Array, quadrature_weights
from flmmar.plugins.registry import registry
from flmmar.resampling.multipliers import mammen, rademacher
from flmmar.simulation import Scenario, ornstein_uhlenbeck, rejection_table, squared_norm
from flmmar.statistics.adaptive import Adaptive
from flmmar.statistics.pcvm import SampledPCvM
from studies.common import rates, resumable, skewed_errors, unequal_errors

COMPARED = ["pcvm", "pcvm_studentized", "adaptive"]


def mode(X: Array, grid: Array, k: int) -> Array:
    """Return the curves' coordinate on the k-th cosine, from 1, near unit variance in the paper's design."""
    cosine = np.cos((k - 1) * np.pi * grid) * (np.sqrt(2) if k > 1 else 1)
    return X @ (cosine * quadrature_weights(grid)) / (1.16 if k == 1 else 0.3 / (k - 1))


def large_sample() -> pd.DataFrame:
    """The statistics for large samples against the exact one, at n=200."""
    scenarios = [Scenario(200, delta=delta) for delta in (0, 0.01, 0.02)]
    scenarios += [Scenario(200, delta=0.04, deviation=lambda X, t: mode(X, t, 1) * mode(X, t, 2), name="T1 T2")]
    statistics = {name: name for name in ("pcvm", "pcvm_sampled", "random_projections", "random_projections_ks")}
    study = resumable(
        "large_sample",
        scenarios,
        statistics=statistics | {"10 directions": partial(SampledPCvM, n_directions=10)},
        n_resamples=499,
    )
    raw = study[study["statistic"].str.startswith("random")]
    raw = raw.assign(statistic=raw["statistic"] + ", uncalibrated", pvalue=10 ** -raw["value"])
    return rejection_table(pd.concat([study, raw])).drop(columns="scenario")


def _design_table() -> list[Scenario]:
    return [
        Scenario(name="nothing"),
        Scenario(name="nothing, unequal variances", errors=unequal_errors),
        Scenario(name="squared norm", delta=0.02),
        Scenario(name="sin(3 T1)", delta=0.07, deviation=lambda X, t: np.sin(3 * mode(X, t, 1))),
        Scenario(name="T2 squared", delta=0.04, deviation=lambda X, t: mode(X, t, 2) ** 2),
        Scenario(name="T1 T2", delta=0.055, deviation=lambda X, t: mode(X, t, 1) * mode(X, t, 2)),
    ]


def adaptive() -> pd.DataFrame:
    """The design on which the adaptive statistic's weights were chosen, with fresh samples."""
    parts = {"multipliers": [mammen, rademacher], "statistics": COMPARED}
    return rates("adaptive", _design_table(), **parts, n_samples=3000, n_resamples=499)


class Reweighted(Adaptive):
    """The adaptive statistic's four kernels, under other weights."""

    def __init__(self, scores: Array, context: Context, weights: Array) -> None:
        super().__init__(scores, context)
        self.weights = weights

    def combine(self, pvalues: Array) -> Array:
        """Return the weighted mean of 1/p in each row."""
        return np.average(1 / pvalues, axis=1, weights=self.weights)


def kernel_weights() -> pd.DataFrame:
    """The adaptive statistic's weights against equal ones, and against each kernel alone."""
    others = {"equal weights": np.ones(4)} | dict(zip(Adaptive.parts, np.eye(4), strict=True))
    statistics = {"adaptive": "adaptive"} | {name: partial(Reweighted, weights=one) for name, one in others.items()}
    return rates("kernel_weights", _design_table(), statistics=statistics, n_samples=1000, n_resamples=199)


def brownian(rng: np.random.Generator, n: int, grid: Array) -> Array:
    """Draw Brownian motions, scaled to the mean squared norm of the paper's process."""
    return rng.normal(scale=np.sqrt(3 * np.diff(grid, prepend=0)), size=(n, len(grid))).cumsum(axis=1)


def flat_spectrum(rng: np.random.Generator, n: int, grid: Array) -> Array:
    """Draw sums of six cosines with uniform coefficients of equal variance."""
    return rng.uniform(-1.2, 1.2, (n, 6)) @ np.cos(np.pi * np.arange(6)[:, None] * grid)


def lognormal(rng: np.random.Generator, n: int, grid: Array) -> Array:
    """Draw skewed, positive curves."""
    return np.exp(ornstein_uhlenbeck(rng, n, grid) / 2.5)


def omnibus() -> pd.DataFrame:
    """Alternatives and processes that played no part in the design. Each deviation has variance 0.0036."""

    def leftover(values: Array, X: Array) -> Array:
        design = np.column_stack([np.ones(len(X)), X[:, ::25]])
        return values / np.std(values - design @ np.linalg.lstsq(design, values)[0])

    deviations = {
        "step": lambda X, t: leftover(1.0 * (mode(X, t, 1) > np.median(mode(X, t, 1))), X),
        "range": lambda X, t: leftover(np.ptp(X, axis=1), X),
        "integral of |X - mean|": lambda X, t: leftover(np.abs(X - X.mean(axis=0)).mean(axis=1), X),
        "X(0.3) X(0.9)": lambda X, t: leftover(X[:, 60] * X[:, 180], X),
        "T3 squared": lambda X, t: leftover(mode(X, t, 3) ** 2, X),
    }
    scenarios = []
    for process in (ornstein_uhlenbeck, brownian, flat_spectrum, lognormal):
        null = Scenario(process=process, name=f"{process.__name__}: nothing")
        scenarios += [null, replace(null, errors=skewed_errors, name=f"{process.__name__}: nothing, skewed errors")]
        scenarios += [
            replace(null, delta=0.06, deviation=deviation, name=f"{process.__name__}: {name}")
            for name, deviation in deviations.items()
        ]
    return rates("omnibus", scenarios, statistics=["pcvm", "adaptive"], n_samples=500, n_resamples=199)


def multipliers() -> pd.DataFrame:
    """The five multipliers with PCvM, at n=50."""
    scenarios = [
        Scenario(50, name="normal errors"),
        Scenario(50, errors=unequal_errors, name="unequal variances"),
        Scenario(50, errors=skewed_errors, name="skewed errors"),
        Scenario(50, delta=0.03, deviation=squared_norm, name="power"),
    ]
    return rates(
        "multipliers", scenarios, multipliers=list(registry.entries("multiplier")), n_samples=2000, n_resamples=499
    )
