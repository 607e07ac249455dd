"""Real curves with simulated responses, so that the truth is known."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit

from flmmar import Dataset, datasets, linearity_test
from flmmar.core.grids import Array


def _thinned(data: Dataset, rows: Any = slice(None), columns: Any = slice(None)) -> tuple[Array, Array]:
    return data.X[rows][:, columns], data.y[rows]


def _first_visits(tract: str) -> tuple[Array, Array]:
    data = datasets.fetch_dti(tract)
    return _thinned(data, (data.extra["visit"] == 1).to_numpy())


BATTERY: dict[str, Callable[[], tuple[Array, Array]]] = {
    "fertility": lambda: _thinned(datasets.load_fertility()),
    "temperature": lambda: _thinned(datasets.fetch_aemet()),
    "meat": lambda: _thinned(datasets.fetch_tecator()),
    "soil": lambda: _thinned(datasets.fetch_nirsoil("Nt"), slice(None, None, 4), slice(None, None, 4)),
    "nitrogen oxides": lambda: _thinned(datasets.fetch_poblenou()),
    "Ontario": lambda: _thinned(datasets.fetch_ontario(), slice(None, None, 2)),
    "phonemes": lambda: _thinned(datasets.fetch_phoneme(), slice(None, None, 2)),
}
# These played no part in the choice of the guard's rule.
UNSEEN: dict[str, Callable[[], tuple[Array, Array]]] = {
    "wind": lambda: _thinned(datasets.fetch_aemet(curves="wind", outliers=True)),
    "precipitation": lambda: _thinned(datasets.fetch_aemet(curves="precipitation", outliers=True)),
    "corticospinal tract": lambda: _first_visits("rcst"),
    "medflies": lambda: _thinned(datasets.fetch_medflies(), slice(None, None, 4)),
    "other soils": lambda: _thinned(datasets.fetch_nirsoil("Ciso"), slice(1, None, 6), slice(1, None, 3)),
}
TRUE_MODELS = [("own", "normal"), ("ten", "normal"), ("own", "unequal"), ("smooth", "skewed")]
# Each takes the centred curves, their standardised scores, and the standardised linear signal.
BENDS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "T1 squared": lambda X, T, z: T[:, 0] ** 2,
    "T1 T2": lambda X, T, z: T[:, 0] * T[:, 1],
    "T2 squared": lambda X, T, z: T[:, 1] ** 2,
    "T3 squared": lambda X, T, z: T[:, 2] ** 2,
    "wave in T1": lambda X, T, z: np.sin(2.5 * T[:, 0]),
    "curved link": lambda X, T, z: z**2,
    "saturating link": lambda X, T, z: np.tanh(1.5 * z),
    "maximum": lambda X, T, z: X.max(axis=1),
}
# These played no part in the choice of the adaptive statistic's terms.
UNSEEN_BENDS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "kink in T1": lambda X, T, z: np.abs(T[:, 0]),
    "step in T2": lambda X, T, z: 1.0 * (T[:, 1] > 0),
    "T1 cubed": lambda X, T, z: T[:, 0] ** 3,
    "T2 T4": lambda X, T, z: T[:, 1] * T[:, 3],
    "link with a floor": lambda X, T, z: np.maximum(z, -0.5),
    "range": lambda X, T, z: np.ptp(X, axis=1),
    "roughness": lambda X, T, z: np.abs(np.diff(X)).mean(axis=1),
    "product of two points": lambda X, T, z: X[:, X.shape[1] // 3] * X[:, 2 * X.shape[1] // 3],
}


def _ridge_signal(scores: Array, y: Array) -> Array:
    """Return the best ridge fit of the real response, on under half its degrees of freedom, per unit of error."""
    seen = ~np.isnan(y)
    left, values, right = np.linalg.svd(scores[seen] - scores[seen].mean(axis=0), full_matrices=False)
    centred, penalties = y[seen] - y[seen].mean(), values[0] ** 2 * np.geomspace(1, 1e-9, 40)[:, None]
    kept = values**2 / (values**2 + penalties)
    left_out = (centred - (kept * (centred @ left)) @ left.T) / (1 - kept @ left.T**2 - 1 / len(centred))
    errors = np.where(kept.sum(axis=1) < len(centred) / 2, np.sqrt(np.mean(left_out**2, axis=1)), np.inf)
    best = errors.argmin()
    return scores @ ((values / (values**2 + penalties[best]) * (centred @ left)) @ right) / errors[best]


class Model:
    """A known regression on fixed curves, with errors of variance 1 and about 22% of the responses missing.

    Parameters
    ----------
    X, y : ndarray
        The curves and their real response.
    signal : {"own", "ten", "smooth"}
        The real response's ridge fit, its fit on ten components, or a smooth slope.
    errors : {"normal", "unequal", "skewed"}
        Unequal errors grow with the size of the first score.
    bend : str, optional
        A term to add. A test that knew it would expect a t statistic of 3.8.
    """

    def __init__(self, X: Array, y: Array, signal: str = "own", errors: str = "normal", bend: str = "") -> None:
        self.X, self.errors, centred = X, errors, X - X.mean(axis=0)
        basis, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        real = sizes > 1e-7 * sizes[0]
        basis = basis[:, real] * np.sign(np.sum(basis[:, real] ** 3, axis=0))
        scores, t = basis * np.sqrt(len(X)), np.linspace(0, 1, X.shape[1])
        if signal == "own":
            self.mean = _ridge_signal(basis * sizes[real], y)
        elif signal == "ten":
            fitted = basis[:, :10] @ (np.nan_to_num(y - np.nanmean(y)) @ basis[:, :10])
            self.mean = 4 * fitted / fitted.std()
        else:
            smooth = centred @ (t + np.cos(2 * np.pi * t))
            self.mean = 3 * smooth / smooth.std()
        self.chance = expit(1.4 + 0.6 * scores[:, 0].clip(-2, 2))
        spread = 0.4 + np.abs(scores[:, 0]) * (errors == "unequal")
        self.spread = spread / np.sqrt(np.mean(spread**2))
        if bend:
            term, leading = (
                (BENDS | UNSEEN_BENDS)[bend](centred, scores, self.mean / self.mean.std()),
                basis[:, : min(10, len(X) // 6)],
            )
            term = term - term.mean() - leading @ (term @ leading)
            self.mean = self.mean + 3.8 * term / np.sqrt(self.chance @ term**2)

    def responses(self, rng: np.random.Generator, noise: Array | None = None) -> Array:
        """Draw the responses, with this model's errors or with the given ones."""
        n = len(self.X)
        if noise is None:
            noise = rng.exponential(size=n) - 1 if self.errors == "skewed" else rng.standard_normal(n)
        return np.where(rng.random(n) < self.chance, self.mean + self.spread * noise, np.nan)


@cache
def model_on(curves: str, signal: str = "own", errors: str = "normal", bend: str = "") -> Model:
    """Return a model on one of the named sets of curves."""
    return Model(*(BATTERY | UNSEEN)[curves](), signal, errors, bend)


def outcome(X: Array, y: Array, rng: np.random.Generator, **options: Any) -> dict[str, float]:
    """Run the test with 199 resamples; say whether it rejects at 5%, whether it warns, and which cautions it has."""
    result = linearity_test(X, y, n_resamples=199, rng=rng, **options)
    codes = [caution.code for caution in result.cautions]
    usual = ("replicates", "correlated_neighbours", "influential_curves", "few_responses", "rarely_observed")
    flags = {code: code in codes for code in usual} | {"other_caution": not set(codes) <= set(usual)}
    return {"rejected": result.pvalue <= 0.05, "warned": bool(result.serious_cautions)} | flags
