"""The advice of `diagnose`."""

import numpy as np
import pandas as pd

from flmmar import datasets, diagnose
from flmmar.core.curves.grids import Array
from flmmar.simulation import Scenario, squared_norm
from studies.common import averaged
from studies.curve_sets import DESIGN_SETS, UNSEEN_SETS
from studies.real_curves import ERRORS, random_model
from studies.statistics import mode


def _kept(rng: np.random.Generator, curves: str) -> dict[str, float]:
    model = random_model(curves, rng)
    y = model.responses(rng, model.errors(rng.choice(ERRORS), rng))
    return {"linear": diagnose(model.X, y, n_resamples=19, rng=rng).best_name == "linear"}


def linear_kept() -> pd.DataFrame:
    """How often the linear model is recommended where it is true."""
    table = averaged(_kept, [{"curves": name} for name in DESIGN_SETS | UNSEEN_SETS], 8)
    return table.assign(unseen=table["curves"].isin(list(UNSEEN_SETS)))


def _link(X: Array, grid: Array) -> Array:
    return mode(X, grid, 1) + mode(X, grid, 2) / 2


TRUTHS = {
    "linear": _link,
    "saturating link": lambda X, t: 1.5 * np.tanh(1.5 * _link(X, t)),
    "exponential link": lambda X, t: np.exp(0.6 * _link(X, t)),
    "squared norm": lambda X, t: _link(X, t) + 0.3 * squared_norm(X, t),
    "product": lambda X, t: _link(X, t) + 0.5 * mode(X, t, 1) * mode(X, t, 2),
    "wave": lambda X, t: _link(X, t) + 0.7 * np.sin(3 * mode(X, t, 1)),
}


def _against_fresh(rng: np.random.Generator, truth: str) -> dict[str, float]:
    data = Scenario(2200, grid=np.linspace(0, 1, 51)).draw(rng)
    y = TRUTHS[truth](data.X, data.grid) + rng.normal(scale=0.3, size=2200)
    found = diagnose(data.X[:200], np.where(rng.random(200) < 0.75, y[:200], np.nan), n_resamples=19, rng=rng)
    row, fresh = (
        found.remedies.loc[found.best_name],
        np.sqrt(np.mean((found.best.predict(data.X[200:]) - y[200:]) ** 2)),
    )
    outcome = {"reported": row["error"], "fresh": fresh, "absolute_ratio": abs(row["error"] / fresh - 1)}
    return outcome | {"linear_error": found.remedies.at["linear", "error"], "linear": found.best_name == "linear"}


def fresh_errors() -> pd.DataFrame:
    """The recommended model's reported error on 200 curves, against its error on 2000 fresh ones."""
    return averaged(_against_fresh, [{"truth": name} for name in TRUTHS], 25)


def real_remedies() -> pd.DataFrame:
    """The advice on real responses, for five seeds of the folds."""
    sets = {
        "Tecator fat": datasets.fetch_tecator(),
        "fertility": datasets.load_fertility(),
        "sunny days": datasets.fetch_aemet(),
    }
    rows = []
    for name, data in sets.items():
        for seed in range(5):
            found = diagnose(data, rng=seed)
            errors = found.remedies["error"]
            row = {"data": name, "seed": seed, "pvalue": found.result.pvalue, "recommended": found.best_name}
            rows.append(
                row
                | {
                    "linear": errors["linear"],
                    "error": errors[found.best_name],
                    "snv_quadratic": errors["snv+quadratic"],
                }
            )
    return pd.DataFrame(rows)
