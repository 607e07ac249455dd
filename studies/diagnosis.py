"""The adaptive statistic on real curves, and the advice of `diagnose`."""

import numpy as np
import pandas as pd

from flmmar import datasets, diagnose, linearity_test
from flmmar.core.grids import Array
from flmmar.simulation import Scenario, squared_norm
from studies.common import averaged
from studies.real_curves import BATTERY, BENDS, TRUE_MODELS, UNSEEN, UNSEEN_BENDS, model_on
from studies.statistics import mode

TRUE_PARTS = {"T1 T2": "score 1 × score 2", "curved link": "curved link", "saturating link": "saturating link"}
TRUE_PARTS |= {f"T{k} squared": f"score {k} squared" for k in (1, 2, 3)}
NULLS = [
    {"curves": name, "signal": signal, "errors": errors} for name in BATTERY | UNSEEN for signal, errors in TRUE_MODELS
]


def _tested(rng: np.random.Generator, statistic: str = "adaptive", **case: str) -> dict[str, float]:
    model = model_on(**case)
    result = linearity_test(model.X, model.responses(rng), statistic=statistic, n_resamples=199, rng=rng)
    rejected, part = result.pvalue <= 0.05, TRUE_PARTS.get(case.get("bend", ""))
    return {"rejected": rejected, "named": np.nan if part is None else rejected and result.bend.part == part}


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(unseen=table["curves"].isin(list(UNSEEN)))


def adaptive_size() -> pd.DataFrame:
    """Four true linear models on each set of curves."""
    return _marked(averaged(_tested, NULLS, 500)).drop(columns="named")


def adaptive_power() -> pd.DataFrame:
    """The design's bends on its curves, and other bends on other curves, beside the default statistic."""
    designs = [(BATTERY, BENDS), (UNSEEN, UNSEEN_BENDS)]
    cases = [
        {"curves": name, "bend": bend, "statistic": statistic}
        for sets, bends in designs
        for name in sets
        for bend in bends
        for statistic in ("auto", "adaptive")
    ]
    return _marked(averaged(_tested, cases, 100))


def _kept(rng: np.random.Generator, **case: str) -> dict[str, float]:
    model = model_on(**case)
    return {"linear": diagnose(model.X, model.responses(rng), n_resamples=19, rng=rng).best_name == "linear"}


def linear_kept() -> pd.DataFrame:
    """How often the linear model is recommended where it is true."""
    return _marked(averaged(_kept, NULLS, 8))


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
