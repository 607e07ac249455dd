"""Size, power and coverage when rows are not independent."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from flmmar import ImputedRegressor, check_missingness, datasets
from flmmar.core.curves.grids import Array
from studies.battery import NONLINEAR, real_sample
from studies.common import averaged
from studies.real_curves import Model, outcome, random_model

# Curves, responses, and the keyword that names their dependence.
Drawn = tuple[Array, Array, dict[str, Any]]

_brain_scans = cache(partial(datasets.fetch_dti, gaps="drop"))
_ontario = cache(datasets.fetch_ontario)


def _responses(model: Model, rng: np.random.Generator, errors: Array, term: str) -> Array:
    return model.responses(rng, errors + (model.term(term) if term else 0))


def replicate_scans(rng: np.random.Generator, term: str, scatter: float) -> Drawn:
    """Sixty meat spectra with one response each, scanned three times. Each scan is scaled by its own factor."""
    model = random_model("meat fat", rng, 60)
    unit = np.repeat(np.arange(60), 3)

    # A response belongs to its sample's mean curve, so the scans' deviations from that add up to zero.
    deviations = model.X[unit] * scatter * rng.normal(size=(180, 1)) + 1e-4 * rng.normal(size=model.X[unit].shape)
    deviations -= deviations.reshape(60, 3, -1).mean(axis=1)[unit]
    y = _responses(model, rng, rng.normal(size=60), term)
    return model.X[unit] + deviations, y[unit], {"groups": unit}


def _grouped(model: Model, rng: np.random.Generator, labels: Array, term: str) -> Drawn:
    shared = rng.normal(size=labels.max() + 1)[labels]
    errors = 0.7**0.5 * shared + 0.3**0.5 * rng.normal(size=len(labels))
    return model.X, _responses(model, rng, errors, term), {"groups": labels}


def measured_twice(rng: np.random.Generator, term: str) -> Drawn:
    """Eighty soil spectra, each in two rows with a response of its own. The two errors have correlation 0.7."""
    model = random_model("soil nitrogen", rng, 80)
    unit = np.repeat(np.arange(80), 2)
    shared = _responses(model, rng, 0.7**0.5 * rng.normal(size=80), term)
    return model.X[unit], shared[unit] + 0.3**0.5 * rng.normal(size=160), {"groups": unit}


def visits(rng: np.random.Generator, term: str) -> Drawn:
    """The brain scans of 60% of the people, whose errors have correlation 0.7 within a person."""
    data = _brain_scans()
    people = pd.factorize(data.groups)[0]
    is_tested = (rng.random(people.max() + 1) < 0.6)[people]
    model = Model(
        data.X,
        np.nan_to_num(data.y, nan=np.nanmean(data.y)),
        is_tested.nonzero()[0],
        np.flatnonzero(~is_tested & ~np.isnan(data.y)),
    )
    return _grouped(model, rng, pd.factorize(people[is_tested])[0], term)


def batches(rng: np.random.Generator, term: str, count: int) -> Drawn:
    """Two hundred soil spectra in a few large batches of like curves, with the same correlation."""
    model = random_model("soil nitrogen", rng, 200)
    ranks = np.argsort(np.argsort(model.scores[:, 1] + rng.normal(size=200)))
    return _grouped(model, rng, ranks * count // 200, term)


def days(rng: np.random.Generator, term: str, rho: float, noise: float = 0, by_date: bool = False) -> Drawn:
    """Two hundred Ontario days in a row, shuffled if they go by date, with autoregressive errors."""
    data = _ontario()
    rows = rng.integers(len(data.y) - 200) + (rng.permutation(200) if by_date else np.arange(200))
    model = Model(data.X, data.y, rows, np.setdiff1d(np.arange(len(data.y)), rows))
    order = data.order.to_numpy()[rows] if by_date else rows
    times = (order - order.min()) / np.timedelta64(1, "D") if by_date else rows
    root = np.linalg.cholesky((1 - noise) * rho ** np.abs(times[:, None] - times) + noise * np.eye(200))
    return model.X, _responses(model, rng, root @ rng.normal(size=200), term), {"order": order}


DESIGNS: dict[str, Callable[[np.random.Generator, str], Drawn]] = {
    "three scans, nearly equal": partial(replicate_scans, scatter=0.001),
    "three scans, 5% scatter": partial(replicate_scans, scatter=0.05),
    "measured twice": measured_twice,
    "DTI visits": visits,
    "25 batches": partial(batches, count=25),
    "10 batches": partial(batches, count=10),
    "days, AR(1) 0.6": partial(days, rho=0.6),
    "dates, shuffled, AR(1) 0.9": partial(days, rho=0.9, by_date=True),
    "days, AR(1) 0.95 with half noise": partial(days, rho=0.95, noise=0.5),
    "days, independent": partial(days, rho=0),
}


def _tested(rng: np.random.Generator, name: str, term: str, named: bool) -> dict[str, float]:
    X, y, dependence = DESIGNS[name](rng, term)
    return outcome(X, y, rng, **(dependence if named else {}))


def dependence() -> pd.DataFrame:
    """The default test with the dependence named and not named, and its power when it is named."""
    runs = [("", True, 800), ("", False, 100), ("T1 squared", True, 100)]
    return pd.concat(
        averaged(_tested, [{"name": name, "term": term, "named": named} for name in DESIGNS], n_samples)
        for term, named, n_samples in runs
    )


def _real_in_four_ways(rng: np.random.Generator, curves: str, n: int) -> dict[str, float]:
    X, y = real_sample(rng, curves, n)
    unit = np.repeat(np.arange(len(y)), 2)

    # A second scan differs from the first by a thousandth of the curves' spread.
    scans = X[unit] + 1e-3 * X.std(axis=0).mean() * rng.normal(size=X[unit].shape)
    own_responses = y[unit] + 0.02 * np.nanstd(y) * rng.normal(size=len(unit))
    outcomes = {
        "independent": outcome(X, y, rng),
        "in order": outcome(X, y, rng, order=np.arange(len(y))),
        "scanned twice": outcome(scans, y[unit], rng, groups=unit),
        "scanned and measured twice": outcome(scans, own_responses, rng, groups=unit),
    }
    return {name: one["rejected"] for name, one in outcomes.items()}


def dependent_real() -> pd.DataFrame:
    """How often the real nonlinear responses are found, when the same samples get an order or a second scan."""
    return averaged(_real_in_four_ways, [{"curves": name, "n": n} for name, n in NONLINEAR], 40)


def _inferred(rng: np.random.Generator, name: str, named: bool) -> dict[str, float]:
    X, y, dependence = DESIGNS[name](rng, "")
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
