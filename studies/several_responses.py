"""Seven correlated responses on real curves: the chance of any false rejection, and the power."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from flmmar import compare_responses, datasets
from flmmar.core.curves.grids import Array
from studies.common import averaged
from studies.curve_sets import curve_set
from studies.real_curves import TERMS, Model

N_RESPONSES = 7
N_TESTED = 120
MOST_DONORS = 200
LEVEL = 0.05

# The curves, and the correlation of any two responses' errors. Only the medflies played no part in the test's design.
CASES = [("diesel", 0.5), ("diesel", 0.9), ("meat fat", 0.5), ("medflies", 0.5)]


@cache
def _curves_and_responses(curves: str) -> tuple[Array, Array]:
    """Return the curves, and a real response for each of the seven slopes. Only the diesel fuels have seven."""
    if curves == "diesel":
        data = datasets.fetch_diesel()
        return data.X[:, ::2], data.y
    X, y = curve_set(curves)
    return X, np.tile(y[:, None], N_RESPONSES)


def _true_models(curves: str, rng: np.random.Generator) -> list[Model]:
    """Draw the curves to test, and fit each response's slope on its own random part of the others."""
    X, Y = _curves_and_responses(curves)
    tested, others = np.split(rng.permutation(len(X)), [N_TESTED])

    models = []
    for y in Y.T:
        candidates = rng.permutation(others[~np.isnan(y[others])])
        donors = candidates[: min(MOST_DONORS, int(0.8 * len(candidates)))]
        models.append(Model(X, y, tested, donors))
    return models


def _draw(rng: np.random.Generator, curves: str, correlation: float, n_nonlinear: int) -> tuple[Array, Array, Array]:
    """Return curves, their seven responses, and a mask of those that have a planted term."""
    models = _true_models(curves, rng)
    is_nonlinear = rng.permutation(N_RESPONSES) < n_nonlinear

    # Every response's errors hold a common part, which gives them their correlation.
    common = rng.standard_normal(N_TESTED)
    responses = []
    for model, has_term in zip(models, is_nonlinear, strict=True):
        added = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.standard_normal(N_TESTED)
        if has_term:
            added += model.term(rng.choice(list(TERMS)), "strong")
        responses.append(model.responses(rng, added))
    return models[0].X, np.column_stack(responses), is_nonlinear


def _one_sample(rng: np.random.Generator, curves: str, correlation: float, n_nonlinear: int) -> dict[str, Any]:
    X, Y, is_nonlinear = _draw(rng, curves, correlation, n_nonlinear)
    table = compare_responses(X, Y, rng=rng)
    outcome = {"missing": table["n_missing"].mean() / N_TESTED}
    for suffix, column in (("", "adjusted_pvalue"), ("_unadjusted", "pvalue")):
        is_rejected = table[column].to_numpy() <= LEVEL
        outcome[f"any_false{suffix}"] = is_rejected[~is_nonlinear].any()
        if n_nonlinear:
            outcome[f"found{suffix}"] = is_rejected[is_nonlinear].mean()
            outcome[f"any_found{suffix}"] = is_rejected[is_nonlinear].any()
    return outcome


def responses_size() -> pd.DataFrame:
    """The chance of any rejection when all seven responses are linear."""
    cases = [{"curves": curves, "correlation": correlation, "n_nonlinear": 0} for curves, correlation in CASES]
    return averaged(_one_sample, cases, 200)


def responses_power() -> pd.DataFrame:
    """The share of the nonlinear responses that are found, when one or three of the seven have a planted term."""
    cases = [
        {"curves": curves, "correlation": 0.5, "n_nonlinear": n_nonlinear}
        for curves in ("diesel", "medflies")
        for n_nonlinear in (1, 3)
    ]
    return averaged(_one_sample, cases, 50)


def _with_more_resamples(rng: np.random.Generator, curves: str) -> dict[str, Any]:
    X, Y, is_nonlinear = _draw(rng, curves, correlation=0.5, n_nonlinear=3)
    tables = {count: compare_responses(X, Y, n_resamples=count, rng=rng) for count in (199, 1000, 5000)}
    return {f"found_{count}": table["nonlinear"][is_nonlinear].mean() for count, table in tables.items()}


def responses_resamples() -> pd.DataFrame:
    """The same share with three nonlinear responses, when each sample is tested with fewer and with more resamples."""
    return averaged(_with_more_resamples, [{"curves": "diesel"}], 40)
