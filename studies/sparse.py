"""Size and power when real curves are thinned to a few noisy measurements each."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from flmmar import SparseFPCA, linearity_test
from flmmar.core.curves.grids import Array
from studies.common import averaged
from studies.curve_sets import DESIGN_SETS, UNSEEN_SETS
from studies.real_curves import ERRORS, TERMS, Model, random_model

N_PEOPLE = 150
VISITS = {"2 to 5": (2, 5), "5 to 10": (5, 10)}
NOISE = 0.25  # the measurement error's standard deviation, as a share of the curves'


def thinned(X: Array, counts: Array, rng: np.random.Generator, noise: float = NOISE) -> Array:
    """Keep the given number of random points of each curve, and add normal errors to them."""
    is_kept = rng.random(X.shape).argsort(axis=1) < counts[:, None]
    errors = rng.normal(scale=noise * np.sqrt(X.var(axis=0).mean()), size=X.shape)
    return np.where(is_kept, X + errors, np.nan)


def _counts(visits: str, n: int, rng: np.random.Generator) -> Array:
    fewest, most = VISITS[visits]
    return rng.integers(fewest, most + 1, n)


def _model(curves: str, rng: np.random.Generator, n: int = N_PEOPLE) -> Model:
    """Return a true linear model on real curves, or on Brownian motion with R² near 0.85."""
    if curves != "Gaussian":
        return random_model(curves, rng, n)
    X = rng.standard_normal((n + 200, 100)).cumsum(axis=1)
    signal = X @ np.sin(np.linspace(0, 4, 100))
    y = signal + 0.4 * signal.std() * rng.standard_normal(len(X))
    return Model(X, y, np.arange(n), np.arange(n, len(X)))


def _verdict(X: Array, y: Array, rng: np.random.Generator, **options: Any) -> dict[str, float]:
    result = linearity_test(X, y, gaps="sparse", n_resamples=199, rng=rng, **options)
    codes = [caution.code for caution in result.serious_cautions]
    rejected = result.pvalue <= 0.05
    return {
        "rejected": rejected,
        "warned": bool(codes),
        "rejected_unwarned": rejected and not codes,
        "not_gaussian": "not_gaussian" in codes,
        "informative_visits": "informative_visits" in codes,
    }


def _on_every_set(measure: Any, n_samples: int) -> pd.DataFrame:
    names = ["Gaussian", *DESIGN_SETS, *UNSEEN_SETS]
    table = averaged(measure, [{"curves": name, "visits": visits} for name in names for visits in VISITS], n_samples)
    return table.assign(unseen=table["curves"].isin(list(UNSEEN_SETS)))


def _true_model(rng: np.random.Generator, curves: str, visits: str) -> dict[str, float]:
    model = _model(curves, rng)
    y = model.responses(rng, model.errors(rng.choice(ERRORS), rng))
    return _verdict(thinned(model.X, _counts(visits, len(y), rng), rng), y, rng)


def sparse_size() -> pd.DataFrame:
    """True linear models of the complete curves. Each sample takes one of the four kinds of error."""
    return _on_every_set(_true_model, 200)


def _planted(rng: np.random.Generator, curves: str, visits: str) -> dict[str, float]:
    model = _model(curves, rng)
    y = model.responses(rng, model.term(rng.choice(list(TERMS)), "strong") + model.errors("normal", rng))
    sparse = _verdict(thinned(model.X, _counts(visits, len(y), rng), rng), y, rng)
    complete = linearity_test(model.X, y, n_resamples=199, rng=rng)
    return {"sparse": sparse["rejected"], "complete": complete.pvalue <= 0.05}


def sparse_power() -> pd.DataFrame:
    """One of the twelve strong nonlinear terms in each sample, tested with the sparse and the complete curves."""
    return _on_every_set(_planted, 50)


def _other_design(rng: np.random.Generator, design: str) -> dict[str, float]:
    model = _model("Gaussian", rng, {"40 people": 40, "1000 people": 1000}.get(design, N_PEOPLE))
    n = len(model.X)
    errors = model.errors("normal", rng)
    y = model.responses(rng, errors)
    index = model.mean / model.mean.std()

    counts = _counts("2 to 5", n, rng)
    options = {}
    if design == "1 or 15 visits":
        counts = rng.choice([1, 15], n)
    if design == "more visits if the error is high":
        counts = np.where(errors > 0, counts + 3, counts)
    if design == "binary response":
        y = np.where(np.isnan(y), np.nan, rng.random(n) < expit(index))
        options["family"] = "binomial"
    if design == "counts":
        y = np.where(np.isnan(y), np.nan, rng.poisson(np.exp(1 + 0.5 * index)))
        options["family"] = "poisson"
    if design == "strict guard":
        options["calibration"] = "strict"

    noise = {"no measurement error": 0, "large measurement error": 1}.get(design, NOISE)
    return _verdict(thinned(model.X, counts, rng, noise), y, rng, **options)


def sparse_designs() -> pd.DataFrame:
    """True models on Gaussian curves, with one thing changed at a time."""
    designs = (
        *("40 people", "1000 people", "no measurement error", "large measurement error", "1 or 15 visits"),
        *("binary response", "counts", "strict guard", "more visits if the error is high"),
    )
    return averaged(_other_design, [{"design": design} for design in designs], 200)


def _bands(rng: np.random.Generator, curves: str, n: int) -> dict[str, float]:
    if curves == "smooth Gaussian":
        waves = np.sin(np.pi * np.outer([0.5, 1.5, 2.5], np.linspace(0, 1, 100)))
        X = rng.normal(scale=[3, 2, 1], size=(n, 3)) @ waves
    else:
        X = _model(curves, rng, n).X
    sparse = thinned(X, _counts("2 to 5", len(X), rng), rng)
    fpca = SparseFPCA().fit(sparse)

    def coverage(with_noise: bool) -> float:
        _, lower, upper = fpca.reconstruct(sparse, with_noise=with_noise)
        return float(np.mean((lower <= X) & (upper >= X)))

    return {"default": coverage(False), "with_noise": coverage(True)}


def sparse_bands() -> pd.DataFrame:
    """How often the 95% bands of a reconstructed curve hold the true one, with 2 to 5 visits."""
    cases = [{"curves": name, "n": n} for name in ("smooth Gaussian", "Gaussian") for n in (N_PEOPLE, 1000)]
    cases += [{"curves": name, "n": 120} for name in ("fertility", "Ontario", "phonemes")]
    return averaged(_bands, cases, 20)
