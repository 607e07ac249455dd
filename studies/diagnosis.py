"""The advice of `diagnose`."""

from itertools import permutations

import numpy as np
import pandas as pd

from flmmar import datasets, diagnose
from flmmar.core.curves.grids import Array
from flmmar.diagnostics.comparison import candidates, compare_remedies
from flmmar.io.arguments.validation import make_sample
from flmmar.simulation import Scenario, squared_norm
from studies.common import averaged
from studies.curve_sets import DESIGN_SETS, UNSEEN_SETS, curve_set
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
            row["tied"] = ", ".join(found.comparison.tied)
            rows.append(
                row
                | {
                    "linear": errors["linear"],
                    "error": errors[found.best_name],
                    "snv_quadratic": errors["snv+quadratic"],
                }
            )
    return pd.DataFrame(rows)


# The rule for ties was chosen on the first list. The second played no part in that.
TIE_DESIGN = ["meat fat", "meat water", "meat protein", "fertility", "cassava"]
TIE_DESIGN += ["soil nitrogen", "diesel viscosity", "nitrogen oxides"]
TIE_UNSEEN = ["Ontario", "soil silt", "soil clay", "soil total carbon", "leaf mass", "leaf water"]
TIE_UNSEEN += ["diesel boiling point", "diesel aromatics"]
N_SEEDS = 6


def _across_seeds(rng: np.random.Generator, data: str) -> dict[str, float]:
    sample = make_sample(*curve_set(data))
    found = [compare_remedies(sample, candidates(), seed) for seed in range(N_SEEDS)]
    mean_errors = pd.concat([one.table["error"] for one in found], axis=1).mean(axis=1)
    excess = mean_errors / mean_errors.min() - 1

    # A rule without ties takes the simplest model that is not clearly worse.
    without_ties = [one.table.sort_values(["clearly_worse", "complexity", "error"]).index[0] for one in found]

    pairs = list(permutations(found, 2))
    return {
        "changes": np.mean([one.best_name != other.best_name for one, other in pairs]),
        "unnamed": np.mean([other.best_name not in (one.best_name, *one.tied) for one, other in pairs]),
        "ruled_out": np.mean([one.table.at[other.best_name, "clearly_worse"] for one, other in pairs]),
        "ties_change": np.mean([set(one.tied) != set(other.tied) for one, other in pairs]),
        "n_tied": np.mean([len(one.tied) for one in found]),
        "excess": excess[[one.best_name for one in found]].mean(),
        "changes_without_ties": np.mean([one != other for one, other in permutations(without_ties, 2)]),
        "excess_without_ties": excess[without_ties].mean(),
    }


def seed_stability() -> pd.DataFrame:
    """How often the recommendation and the ties differ between two seeds, on real responses."""
    table = averaged(_across_seeds, [{"data": name} for name in TIE_DESIGN + TIE_UNSEEN], 1)
    return table.drop(columns="n_samples").assign(unseen=table["data"].isin(TIE_UNSEEN))
