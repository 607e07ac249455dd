"""Size and power with binary, count and curve responses, a quarter of them missing."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import nbinom, poisson

from benchmarks.goffda import goffda
from flmmar import Dataset, SimplifiedRegressor, datasets, linearity_test
from flmmar.core.curves.grids import Array, quadrature_weights
from flmmar.engine.bootstrap import bootstrap_test
from flmmar.io.arguments.validation import make_sample
from flmmar.linearity import multipliers_for
from flmmar.resampling.schemes import scheme_for
from flmmar.simulation import Scenario, ornstein_uhlenbeck, remove_responses
from flmmar.statistics.automatic import automatic
from flmmar.support.runtime import as_worker
from studies.common import ROOT, averaged
from studies.real_curves import outcome, random_model

CURVES = ("paper", "soil nitrogen", "phonemes", "medflies")
# Each takes the standardised linear signal and first score, and gives the mean response.
MEANS: dict[tuple[str, str], Callable[[Array, Array], Array]] = {
    ("binomial", "true"): lambda z, t: expit(1.5 * z),
    ("binomial", "true, rare"): lambda z, t: expit(z - 2),
    ("binomial", "complementary log-log link"): lambda z, t: 1 - np.exp(-np.exp(1.5 * z - 0.4)),
    ("binomial", "link with a floor"): lambda z, t: 0.25 + 0.75 * expit(5 * z - 2),
    ("binomial", "quadratic"): lambda z, t: expit(1.5 * z + 0.7 * (t**2 - 1)),
    ("poisson", "true"): lambda z, t: np.exp(1.5 + 0.6 * z),
    ("poisson", "true, rare"): lambda z, t: np.exp(0.6 * z - 1),
    ("poisson", "identity link"): lambda z, t: np.maximum(8 + 4 * z, 0.1),
    ("poisson", "quadratic"): lambda z, t: np.exp(1.5 + 0.6 * z + 0.15 * (np.minimum(t**2, 6) - 1)),
}
# Each turns uniform numbers into responses with the given means.
SPREADS: dict[str, Callable[[Array, Array], Array]] = {
    "bernoulli": lambda u, mean: 1.0 * (u < mean),
    "poisson": poisson.ppf,
    "6 times the mean": lambda u, mean: nbinom.ppf(u, mean / 5, 1 / 6),
    "mean + mean squared": lambda u, mean: nbinom.ppf(u, 1, 1 / (1 + mean)),
}


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _draw(rng: np.random.Generator, curves: str, family: str, mean: str, spread: str, grouped: bool) -> dict[str, Any]:
    """Draw a sample. Groups are threes of curves with like first scores, whose draws have a correlation of 0.5."""
    if curves == "paper":
        data = Scenario(150, eta=None).draw(rng)
        X, z = data.X, _standardised(data.X @ data.slope)
    else:
        model = random_model(curves, rng, 160)
        X, z = model.X, _standardised(model.mean)
    centred = X - X.mean(axis=0)
    t = _standardised(centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1])
    groups, noise = np.argsort(np.argsort(t)) // 3, rng.standard_normal(len(X))
    if grouped:
        noise = (noise + rng.standard_normal(len(X))[groups]) / np.sqrt(2)
    y = remove_responses(X, SPREADS[spread](ndtr(noise), MEANS[family, mean](z, t)), 0.25, rng=rng)
    return {"X": X, "y": y, "family": family, "groups": groups if grouped else None}


def _rejections(rng: np.random.Generator, **case: Any) -> dict[str, float]:
    """Test one sample under both guards. The engine is called directly, since no option gives counts the soft one."""
    sample = make_sample(**_draw(rng, **case))

    # Under either guard the p-value is the same with any estimator, so the quickest stands in for the default.
    estimator = SimplifiedRegressor(n_components=1)
    found = {}
    for name, way in {"soft": "guarded", "strict": "strict"}.items():
        (multiplier,) = multipliers_for(sample, way, None).values()
        result = bootstrap_test(sample, estimator, automatic, scheme_for(sample, multiplier, way), 199, rng)
        found[name] = result.pvalue <= 0.05
    return found


def _cases(rows: list[tuple[str, str, str, bool]]) -> list[dict[str, Any]]:
    names = ("curves", "family", "mean", "spread", "grouped")
    return [dict(zip(names, (curves, *row), strict=True)) for row in rows for curves in CURVES]


TRUE_MODELS = [
    ("binomial", "true", "bernoulli", False),
    ("binomial", "true, rare", "bernoulli", False),
    ("binomial", "true", "bernoulli", True),
    ("poisson", "true", "poisson", False),
    ("poisson", "true, rare", "poisson", False),
    ("poisson", "true", "6 times the mean", False),
    ("poisson", "true", "mean + mean squared", False),
    ("poisson", "true", "6 times the mean", True),
]


def family_size() -> pd.DataFrame:
    """Rejections of true logistic and log-linear models."""
    return averaged(_rejections, _cases(TRUE_MODELS), 400)


def family_power() -> pd.DataFrame:
    """Rejections under a wrong link and a quadratic term."""
    spreads = {"binomial": "bernoulli", "poisson": "poisson"}
    wrong = [(family, mean, spreads[family], False) for family, mean in MEANS if not mean.startswith("true")]
    return averaged(_rejections, _cases(wrong), 150)


def _cautions(rng: np.random.Generator, **case: Any) -> dict[str, float]:
    return outcome(**_draw(rng, **case), rng=rng)


def family_cautions() -> pd.DataFrame:
    """How often the default call warns, when the model is true."""
    return averaged(_cautions, _cases(TRUE_MODELS), 25)


@cache
def _real_pairs(curves: str) -> tuple[Dataset, Array, Array]:
    """Return real curves, their real responses' linear fit on five components, and its residual curves."""
    if curves == "AEMET":
        full, rows, points = datasets.fetch_aemet_periods(), slice(None), slice(None, None, 5)
    else:
        full, rows, points = datasets.fetch_ontario("hourly_demand"), slice(None, None, 3), slice(None)
    along = np.asarray(full.response_grid)[points]
    data = Dataset(full.X[rows, points], full.y[rows, points], full.grid[points], response_grid=along)
    fitted = SimplifiedRegressor(n_components=5).fit(data).predict(data)
    return data, fitted, data.y - fitted


def _draw_curves(rng: np.random.Generator, curves: str, bent: bool, missing: bool) -> Dataset:
    """Draw response curves. The errors have the real residuals' covariance; a bend is the square of score 1."""
    if curves == "paper":
        grid = along = np.linspace(0, 1, 51)
        X, errors = ornstein_uhlenbeck(rng, 100, grid), 0.2 * ornstein_uhlenbeck(rng, 100, grid)
        mean = (X * quadrature_weights(grid)) @ (grid[:, None] + np.cos(2 * np.pi * (grid[:, None] - along)))
    else:
        data, mean, residuals = _real_pairs(curves)
        X, grid, along = data.X, data.grid, np.asarray(data.response_grid)
        errors = rng.standard_normal((len(X), len(X))) @ residuals / np.sqrt(len(X))
    t = _standardised(np.linalg.svd(X - X.mean(axis=0), full_matrices=False).U[:, 0])
    shape = np.sin(np.pi * np.linspace(0, 1, len(along)))
    y = mean + errors + bent * 3.5 * errors.std() / np.sqrt(len(X)) * np.outer(_standardised(t**2), shape)
    if missing:
        y[np.isnan(remove_responses(X, y[:, 0], 0.25, rng=rng))] = np.nan
    return Dataset(X, y, grid, response_grid=along)


def _by_flmmar(samples: list[Dataset], rngs: list[np.random.Generator]) -> dict[str, float]:
    found = {}
    for name, way in {"default": "auto", "strict": "strict"}.items():
        pairs = zip(samples, rngs, strict=True)
        pvalues = [linearity_test(data, calibration=way, n_resamples=199, rng=rng).pvalue for data, rng in pairs]
        found[name] = float(np.mean(np.array(pvalues) <= 0.05))
    return found


def _by_goffda(samples: list[Dataset], rngs: list[np.random.Generator]) -> dict[str, float]:
    pvalues = goffda(samples, 199)["pvalue"]  # it does not count the data among the resamples
    return {"goffda": (pvalues < 0.05).where(pvalues.notna()).mean()}


def _one_case(test: Callable[..., dict[str, float]], number: int, n_samples: int, **case: Any) -> dict[str, Any]:
    rngs = [np.random.default_rng([number, i]) for i in range(n_samples)]
    with as_worker(), warnings.catch_warnings(action="ignore"):
        samples = [_draw_curves(rng, **case) for rng in rngs]
        return case | {"n_samples": n_samples} | test(samples, rngs)


def _every_case(test: Callable[..., dict[str, float]]) -> pd.DataFrame:
    cases = [
        {"curves": curves, "bent": bent, "missing": missing}
        for bent in (False, True)
        for curves in ("paper", "AEMET", "Ontario")
        for missing in (False, True)
    ]
    kept = joblib.delayed(joblib.Memory(ROOT / ".checkpoints", verbose=0).cache(_one_case))
    jobs = (kept(test, number, 300 if case["bent"] else 1000, **case) for number, case in enumerate(cases))
    return pd.DataFrame(joblib.Parallel(-1, batch_size=1)(jobs))


def curve_responses() -> pd.DataFrame:
    """Rejections with a curve as response."""
    return _every_case(_by_flmmar)


def curve_responses_goffda() -> pd.DataFrame:
    """Rejections by goffda on the same samples, from which it drops the missing rows. This needs R."""
    return _every_case(_by_goffda)
