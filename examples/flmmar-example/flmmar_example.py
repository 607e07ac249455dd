"""An example flmmar plugin: one estimator, one multiplier, one statistic and one reader."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin

import flmmar

Array = NDArray[np.float64]


class SmoothPCR(RegressorMixin, BaseEstimator):
    """Least squares on the leading principal components of smoothed curves.

    Parameters
    ----------
    n_components, n_basis : int
        The numbers of components and of B-splines.
    grid : array-like, optional
        Filled in by the test.
    """

    def __init__(self, n_components: int = 5, n_basis: int = 12, grid: Any = None) -> None:
        self.n_components = n_components
        self.n_basis = n_basis
        self.grid = grid

    def _design(self, X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), self.fpca_.transform(X)])

    def fit(self, X: Array, y: Array) -> Self:
        """Fit the observed pairs."""
        smooth = flmmar.smooth_curves(X, self.n_basis, grid=self.grid)
        self.fpca_ = flmmar.FPCA(self.n_components, self.grid).fit(smooth)
        self.design_ = self._design(X)
        self.solver_ = np.linalg.pinv(self.design_)
        self.coef_ = self.solver_ @ y
        self.slope_ = self.coef_[1:] @ self.fpca_.components_
        return self

    def predict(self, X: Array) -> Array:
        """Predict the responses of curves."""
        return self._design(X) @ self.coef_

    def refit_predict(self, responses: Array) -> Array:
        """Refit to many responses at once: the optional fast path."""
        return responses @ self.solver_.T @ self.design_.T


def uniform(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw uniform multipliers with variance 1."""
    return rng.uniform(-np.sqrt(3), np.sqrt(3), shape)


def squares(scores: Array) -> Callable[[Array], Array]:
    """Measure how the residuals line up with the squared scores."""
    return lambda residuals: np.sum((residuals @ scores**2) ** 2, axis=1)


def read_acme(file: flmmar.SourceFile) -> flmmar.Spectrum | None:
    """Read a file of an imaginary instrument: the letters ACME, a zero, and then a count for every 2 nm from 900."""
    if not file.head.startswith(b"ACME\0"):
        return None
    counts = np.frombuffer(file.read(), "<u2", offset=5)
    return flmmar.Spectrum(900 + 2 * np.arange(len(counts)), counts, "counts")


@flmmar.hookimpl
def flmmar_estimators() -> dict[str, Any]:
    """Offer the estimator."""
    return {"smooth_pcr": SmoothPCR}


@flmmar.hookimpl
def flmmar_multipliers() -> dict[str, Any]:
    """Offer the multiplier."""
    return {"uniform": uniform}


@flmmar.hookimpl
def flmmar_statistics() -> dict[str, Any]:
    """Offer the statistic."""
    return {"squares": squares}


@flmmar.hookimpl
def flmmar_readers() -> dict[str, Any]:
    """Offer the reader."""
    return {"acme": read_acme}
