"""What following the paper's text to the letter does."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier

from flmmar import ImputedRegressor, IPWRegressor, SimplifiedRegressor, datasets
from flmmar.core.curves.grids import Array
from flmmar.core.sample import Sample
from flmmar.estimators.lasso import Lasso
from flmmar.io.arguments.validation import make_sample
from flmmar.simulation import CustomScenario, Scenario, Simulated
from studies.common import linear_on, rates


class NoIntercept(BaseEstimator):
    """The simplified estimator without an intercept, on the components that the package selects.

    `shortcut` uses the printed coefficients instead of least squares. `centre` subtracts the observed mean.
    """

    def __init__(self, shortcut: bool = False, centre: bool = False) -> None:
        self.shortcut = shortcut
        self.centre = centre

    def fit(self, X: Array, y: Array) -> Self:
        """Fit arrays."""
        self.fitted_ = self.fit_sample(make_sample(X, y))
        return self

    def predict(self, X: Array) -> Array:
        """Return the fitted values; these studies predict nothing else."""
        return self.fitted_

    def fit_sample(self, sample: Sample) -> Array:
        """Fit a validated sample."""
        reference = SimplifiedRegressor(max_components="paper")
        reference.fit_sample(sample)
        self.selected_, scores = reference.selected_, sample.scores(reference.selected_)
        seen, n = scores[sample.observed], sample.n_observed
        solver = (seen / (n * scores.var(axis=0))).T if self.shortcut else np.linalg.pinv(seen)
        hat = scores @ solver
        if self.centre:
            hat += (1 - hat.sum(axis=1, keepdims=True)) / n
        self.hat_ = hat[sample.observed]
        return hat @ sample.y[sample.observed]

    def refit_predict(self, responses: Array) -> Array:
        """Refit a batch."""
        return responses @ self.hat_.T


def centred_before_removal(scenario: Scenario) -> CustomScenario:
    """Subtract the mean of all responses, which a simulation knows and an analyst does not."""

    def draw(rng: np.random.Generator) -> Simulated:
        data = scenario.draw(rng)
        return replace(data, y=data.y - np.mean(data.y_complete))

    return CustomScenario(scenario.labels, draw)


def literal() -> pd.DataFrame:
    """Readings of the paper's estimator, at n=100."""
    cells = [Scenario(100, slope, delta, eta) for slope in (1, 3) for eta in (0.5, 2.0) for delta in (0, 0.02)]
    estimators = {
        "least squares with an intercept": SimplifiedRegressor(max_components="paper"),
        "printed shortcut": NoIntercept(shortcut=True, centre=True),
        "centred at the observed mean": NoIntercept(centre=True),
        "centred at the complete mean": NoIntercept(),
    }
    return rates("literal", map(centred_before_removal, cells), estimators, n_resamples=199)


def variants() -> pd.DataFrame:
    """The nested and the unrestricted joint search, and the two bounds on the components, in the paper's design."""
    estimators = {
        f"{name}, {label}": kind(**options)
        for name, kind in (("imputed", ImputedRegressor), ("ipw", IPWRegressor))
        for label, options in {
            "paper's bound, unrestricted": {"max_components": "paper", "nested": False},
            "paper's bound, nested": {"max_components": "paper"},
            "default": {},
        }.items()
    }
    cells = [Scenario(n, 3, delta, 0.5) for n in (50, 100) for delta in (0, 0.02)]
    return rates("variants", cells, estimators, n_resamples=199)


def bound() -> pd.DataFrame:
    """The two bounds on the Tecator spectra, with an exactly linear response."""
    estimators = {rule: ImputedRegressor(max_components=rule) for rule in ("paper", "auto")}
    return rates("bound", linear_on("Tecator", datasets.fetch_tecator()), estimators, n_resamples=199)


class KeepFirst(Lasso):
    """The LASSO selection, with the first component always added."""

    def choose(self, rows: Array, responses: Array) -> tuple[int, ...]:
        """Return the components."""
        return tuple(sorted({0, *super().choose(rows, responses)}))


def first_component() -> pd.DataFrame:
    """Why the LASSO columns lose power under the first slope, whose integral is zero."""
    selections = {"cv": "cv", "lasso": "lasso", "lasso, first component kept": KeepFirst}
    estimators = {label: ImputedRegressor(kind, max_components="paper") for label, kind in selections.items()}
    return rates("first_component", [Scenario(100, 1, delta) for delta in (0, 0.02, 0.03)], estimators, n_resamples=199)


def weights() -> pd.DataFrame:
    """Whether the weighted estimator's loss of power comes from the weights."""
    estimators = {
        "imputed": ImputedRegressor(max_components="paper"),
        "weighted": IPWRegressor(max_components="paper"),
        "weighted, one probability for all": IPWRegressor(max_components="paper", observance=DummyClassifier()),
    }
    return rates("weights", [Scenario(100, 3, delta, 2.0) for delta in (0, 0.02)], estimators, n_resamples=199)
