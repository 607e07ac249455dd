"""The default test on very many curves, and its large-sample statistic beside the exact one."""

from functools import cache

import numpy as np
import pandas as pd

from flmmar import SimplifiedRegressor, linearity_test
from flmmar.simulation import Scenario
from studies.common import averaged
from studies.curve_sets import curve_set
from studies.real_curves import Model

# Under a guard the p-value is the same with any estimator, so the quickest stands in for the default.
QUICK = {"estimator": SimplifiedRegressor(n_components=1), "n_resamples": 199}


@cache
def large_model(curves: str, n: int) -> Model:
    """Return a true linear model on `n` curves: the paper's, or real ones that are each moved a little."""
    rng = np.random.default_rng(0)
    if curves == "paper":
        data = Scenario(n + 200, eta=None, grid=np.linspace(0, 1, 51)).draw(rng)
        return Model(data.X, data.y, np.arange(n), np.arange(n, n + 200))
    X, y = curve_set(curves)
    X = X[:, :: 1 + X.shape[1] // 80]
    donors, parents = np.split(rng.permutation(len(y)), [len(y) // 3])

    # A small step keeps the nonlinear relations between the scores, which is what makes real curves hard.
    own, towards = rng.choice(parents, (2, n))
    moved = X[own] + 0.1 * rng.random((n, 1)) * (X[towards] - X[own])
    return Model(np.vstack([moved, X[donors]]), np.append(y[own], y[donors]), np.arange(n), n + np.arange(len(donors)))


def _true_model(rng: np.random.Generator, curves: str, n: int) -> dict[str, float]:
    model = large_model(curves, n)
    y = model.responses(rng, model.errors(rng.choice(["normal", "unequal", "skewed"]), rng))
    return {"rejected": linearity_test(model.X, y, calibration="guarded", rng=rng, **QUICK).pvalue <= 0.05}


def large_size() -> pd.DataFrame:
    """Rejections of true models by the default test. Each sample has normal, unequal or skewed errors."""
    sets = ("paper", "soil nitrogen", "meat fat")
    runs = {3000: 600, 20_000: 400, 100_000: 200}
    return pd.concat(
        averaged(_true_model, [{"curves": one, "n": n} for one in sets], count) for n, count in runs.items()
    )


def _on_one_sample(rng: np.random.Generator, curves: str, term: str) -> dict[str, float]:
    model = large_model(curves, 1000)
    y = model.responses(rng, model.errors("unequal", rng) + (model.term(term) if term else 0))
    runs = {"omnibus": "guarded", "omnibus_sketched": "guarded", "pcvm_studentized": "strict", "pcvm_binned": "strict"}
    seed = rng.integers(2**63)
    return {
        name: linearity_test(model.X, y, statistic=name, calibration=way, rng=seed, **QUICK).pvalue <= 0.05
        for name, way in runs.items()
    }


def sketches() -> pd.DataFrame:
    """Rejections by the exact and the large-sample statistics, on the same samples of 1000 curves."""
    terms = ("", "T1 squared", "wave in T1", "curved link")
    return averaged(_on_one_sample, [{"curves": "soil nitrogen", "term": term} for term in terms], 100)
