"""Size, power and coverage when rows are not independent."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from flmmar import ImputedRegressor, check_missingness, datasets
from flmmar.core.grids import Array
from studies.common import averaged
from studies.real_curves import BATTERY, Model, outcome

Design = Callable[[np.random.Generator], tuple[Array, Array, dict[str, Any]]]


def replicate_scans(bend: str, scatter: float) -> Design:
    """Sixty meat spectra with one response each, scanned three times. Each scan is scaled by its own factor."""
    X, y = BATTERY["meat"]()
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 3)
    scans = X[::3][unit] * (1 + scatter * rng.normal(size=(180, 1))) + 1e-4 * rng.normal(size=(180, X.shape[1]))
    model = Model(scans.reshape(60, 3, -1).mean(axis=1), y[::3][:60], bend=bend)
    return lambda rng: (scans, model.responses(rng)[unit], {"groups": unit})


def _grouped(model: Model, labels: Array) -> Design:
    def draw(rng: np.random.Generator) -> tuple[Array, Array, dict[str, Any]]:
        noise = 0.7**0.5 * rng.normal(size=labels.max() + 1)[labels] + 0.3**0.5 * rng.normal(size=len(labels))
        return model.X, model.responses(rng, noise), {"groups": labels}

    return draw


def visits(bend: str) -> Design:
    """The DTI scans, whose errors have correlation 0.7 within a person."""
    data = datasets.fetch_dti(gaps="drop")
    return _grouped(Model(data.X, data.y, bend=bend), pd.factorize(data.groups)[0])


def batches(bend: str, count: int) -> Design:
    """The soil spectra in a few large batches, with the same correlation."""
    model = Model(*BATTERY["soil"](), bend=bend)
    return _grouped(model, np.arange(len(model.X)) * count // len(model.X))


def days(bend: str, rho: float, noise: float = 0, by_date: bool = False) -> Design:
    """Two hundred Ontario days, shuffled if they go by date, with autoregressive errors."""
    data = datasets.fetch_ontario()
    rows = np.random.default_rng(0).permutation(200) if by_date else np.arange(200)
    order = data.order.to_numpy()[rows] if by_date else rows
    times = (order - order.min()) / np.timedelta64(1, "D") if by_date else rows
    root = np.linalg.cholesky((1 - noise) * rho ** np.abs(times[:, None] - times) + noise * np.eye(200))
    model = Model(data.X[rows], data.y[rows], bend=bend)
    return lambda rng: (model.X, model.responses(rng, root @ rng.normal(size=200)), {"order": order})


DESIGNS: dict[str, Callable[[str], Design]] = {
    "three scans, nearly equal": lambda bend: replicate_scans(bend, 0.001),
    "three scans, 5% scatter": lambda bend: replicate_scans(bend, 0.05),
    "DTI visits": visits,
    "25 batches": lambda bend: batches(bend, 25),
    "10 batches": lambda bend: batches(bend, 10),
    "days, AR(1) 0.6": lambda bend: days(bend, 0.6),
    "dates, shuffled, AR(1) 0.9": lambda bend: days(bend, 0.9, by_date=True),
    "days, AR(1) 0.95 with half noise": lambda bend: days(bend, 0.95, 0.5),
    "days, independent": lambda bend: days(bend, 0),
}


@cache
def design(name: str, bend: str = "") -> Design:
    """Return the function that draws curves, responses, and the keyword that names their dependence."""
    return DESIGNS[name](bend)


def _tested(rng: np.random.Generator, name: str, bend: str, named: bool) -> dict[str, float]:
    X, y, dependence = design(name, bend)(rng)
    return outcome(X, y, rng, **(dependence if named else {}))


def dependence() -> pd.DataFrame:
    """The default test with the dependence named and not named, and its power when it is named."""
    runs = [("", True, 1000), ("", False, 200), ("T1 squared", True, 200)]
    return pd.concat(
        averaged(_tested, [{"name": name, "bend": bend, "named": named} for name in DESIGNS], n_samples)
        for bend, named, n_samples in runs
    )


def _inferred(rng: np.random.Generator, name: str, named: bool) -> dict[str, float]:
    X, y, dependence = design(name)(rng)
    labels = dependence.get("groups", np.arange(len(y)) // 10)
    options, per_unit = dependence if named else {}, lambda: rng.normal(size=labels.max() + 1)[labels]
    useless = ImputedRegressor().fit(X, y, per_unit(), **options).coefficient_table().iloc[1]
    unrelated = np.where(per_unit() < 0.7, rng.normal(size=len(y)), np.nan)
    return {
        "coefficient covered": useless["P>|t|"] > 0.05,
        "missingness found": check_missingness(X, unrelated, n_resamples=99, rng=rng, **options).pvalue <= 0.05,
    }


def dependent_inference() -> pd.DataFrame:
    """A covariate without effect, and missingness unrelated to the curves; both shared by a group or by ten days."""
    names = ("DTI visits", "25 batches", "10 batches", "days, AR(1) 0.6")
    return averaged(_inferred, [{"name": name, "named": named} for name in names for named in (True, False)], 500)
