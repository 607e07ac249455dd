"""Real curves with simulated responses, so that the truth is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from flmmar import LinearityResult, linearity_test
from flmmar.core.curves.grids import Array
from studies.curve_sets import curve_set

ERRORS = ("normal", "unequal", "skewed", "real")

# The t statistic that a test would average if it were told the form of the planted term.
STRENGTHS = {"weak": 3.8, "strong": 8}

# Each term takes the centred curves, their standardised scores, and the standardised linear signal.
TERMS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "T1 squared": lambda X, T, z: T[:, 0] ** 2,
    "T1 T2": lambda X, T, z: T[:, 0] * T[:, 1],
    "T3 squared": lambda X, T, z: T[:, 2] ** 2,
    "T2 T4": lambda X, T, z: T[:, 1] * T[:, 3],
    "wave in T1": lambda X, T, z: np.sin(2.5 * T[:, 0]),
    "step in T2": lambda X, T, z: 1.0 * (T[:, 1] > 0),
    "curved link": lambda X, T, z: z**2,
    "saturating link": lambda X, T, z: np.tanh(1.5 * z),
    "link with a floor": lambda X, T, z: np.maximum(z, -0.5),
    "maximum": lambda X, T, z: X.max(axis=1),
    "roughness": lambda X, T, z: np.abs(np.diff(X)).mean(axis=1),
    "product of two points": lambda X, T, z: X[:, X.shape[1] // 3] * X[:, 2 * X.shape[1] // 3],
}


def _ridge_slope(X: Array, y: Array) -> tuple[Array, float]:
    """Return the best ridge slope on under half the degrees of freedom, and its leave-one-out error."""
    left, values, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    centred = y - y.mean()
    penalties = values[0] ** 2 * np.geomspace(1, 1e-10, 40)[:, None]
    kept = values**2 / (values**2 + penalties)
    residuals = centred - (kept * (centred @ left)) @ left.T
    leverages = kept @ left.T**2 + 1 / len(y)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean((residuals / (1 - leverages)) ** 2, axis=1))
    best = np.where(kept.sum(axis=1) < len(y) / 2, errors, np.inf).argmin()
    return (values / (values**2 + penalties[best]) * (centred @ left)) @ right, errors[best]


class Model:
    """A true linear model on real curves, with errors of variance 1 and about 22% of the responses missing.

    Parameters
    ----------
    X, y : ndarray
        Curves and their real responses.
    tested, donors : ndarray of int
        The rows that make up the sample, and those on which its slope is fitted. A slope that is fitted on the
        tested rows themselves imitates their real nonlinearity, which is the hardest case for the test.
    """

    def __init__(self, X: Array, y: Array, tested: Array, donors: Array) -> None:
        slope, error = _ridge_slope(X[donors], y[donors])
        self.X = X[tested]
        self.centred = self.X - self.X.mean(axis=0)
        self.mean = self.centred @ slope / error
        self.real_residuals = (y[tested] - y[tested].mean()) / error - self.mean

        # Each component gets the sign that skews it to the right, so that it does not depend on the solver.
        components = np.linalg.svd(self.centred, full_matrices=False).U[:, :10]
        self.components = components * np.sign(np.sum(components**3, axis=0))
        self.scores = self.components * np.sqrt(len(tested))
        self.chance = expit(1.4 + 0.6 * self.scores[:, 0].clip(-2, 2))

    def errors(self, kind: str, rng: np.random.Generator) -> Array:
        """Draw errors. Unequal ones grow with the first score, and real ones are real residuals with random signs."""
        n = len(self.X)
        if kind == "skewed":
            return rng.exponential(size=n) - 1
        spread = {"normal": np.ones(n), "unequal": 0.4 + np.abs(self.scores[:, 0]), "real": self.real_residuals}[kind]
        draws = rng.choice([-1.0, 1.0], n) if kind == "real" else rng.standard_normal(n)
        return draws * spread / np.sqrt(np.mean(spread**2))

    def term(self, name: str, strength: str = "weak") -> Array:
        """Return a nonlinear term, less its linear part in the leading scores, at one of the `STRENGTHS`."""
        values = TERMS[name](self.centred, self.scores, self.mean / self.mean.std())
        leading = self.components[:, : len(self.X) // 6]
        values = values - values.mean() - leading @ (values @ leading)
        return STRENGTHS[strength] * values / np.sqrt(self.chance @ values**2)

    def responses(self, rng: np.random.Generator, added: Array) -> Array:
        """Add errors, and perhaps a term, to the linear signal. Then remove some responses at random."""
        return np.where(rng.random(len(self.X)) < self.chance, self.mean + added, np.nan)


def random_model(curves: str, rng: np.random.Generator, n: int = 120, mimic: bool = False) -> Model:
    """Draw up to `n` curves of a set to test. The slope comes from up to 200 others, unless it is to `mimic`."""
    X, y = curve_set(curves)
    n_tested = min(n, len(y) if mimic else int(0.65 * len(y)))
    tested, others = np.split(rng.permutation(len(y)), [n_tested])
    return Model(X, y, tested, tested if mimic else others[:200])


def verdict_of(result: LinearityResult) -> dict[str, float]:
    """Say whether a test rejects at 5%, whether it warns, and which cautions it has."""
    codes = [caution.code for caution in result.cautions]
    usual = ("replicates", "correlated_neighbours", "influential_curves", "few_responses", "rarely_observed")
    flags = {code: code in codes for code in usual} | {"other_caution": not set(codes) <= set(usual)}
    return {"rejected": result.pvalue <= 0.05, "warned": bool(result.serious_cautions)} | flags


def outcome(X: Any, y: Array, rng: np.random.Generator, **options: Any) -> dict[str, float]:
    """Run the test with 199 resamples, and return its verdict."""
    return verdict_of(linearity_test(X, y, n_resamples=199, rng=rng, **options))
