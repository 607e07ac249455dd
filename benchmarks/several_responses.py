"""Seven responses in one call, beside a call for each, in a warm process."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.exact import spread
from flmmar import compare_responses, datasets, linearity_test
from flmmar.simulation import Scenario

ROUNDS = 7
N_RESPONSES = 7


def _simulated(n: int, n_points: int) -> tuple[Any, Any]:
    """Draw curves, and seven linear responses that each lack a fifth of their values."""
    rng = np.random.default_rng(0)
    X = Scenario(n, grid=np.linspace(0, 1, n_points)).draw(0).X
    Y = X @ rng.normal(size=(n_points, N_RESPONSES)) / n_points**0.5 + rng.normal(size=(n, N_RESPONSES))
    return X, np.where(rng.random(Y.shape) < 0.2, np.nan, Y)


def _timed(call: Callable[[], list[float]]) -> tuple[float, list[float]]:
    start = time.perf_counter()
    pvalues = call()
    return time.perf_counter() - start, pvalues


def _side_by_side(case: str, X: Any, Y: Any) -> dict[str, str]:
    """Time both ways in turn, in several rounds, and check in each that the p-values are the same."""

    def together() -> list[float]:
        return compare_responses(X, Y, rng=0)["pvalue"].tolist()

    def separately() -> list[float]:
        return [linearity_test(X, y, rng=0).pvalue for y in Y.T]

    together()  # loads the compiled kernels
    rounds = []
    for _ in range(ROUNDS):
        seconds_together, pvalues_together = _timed(together)
        seconds_separately, pvalues_separately = _timed(separately)
        if pvalues_together != pvalues_separately:
            raise AssertionError(f"{case}: together {pvalues_together}, but separately {pvalues_separately}.")
        rounds.append((seconds_together, seconds_separately, seconds_together / seconds_separately))

    columns = zip(("together", "separately", "ratio"), zip(*rounds, strict=True), strict=True)
    return {"data": case, "curves": f"{X.shape[0]} × {X.shape[1]}"} | {name: spread(runs) for name, runs in columns}


def several_responses() -> pd.DataFrame:
    """Seconds for seven responses, together and separately, with equal p-values: the median and range of seven."""
    diesel = datasets.fetch_diesel()
    cases = {
        "diesel fuels": (diesel.X, diesel.y),
        "simulated, short curves": _simulated(200, 201),
        "simulated, long curves": _simulated(600, 2001),
    }
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame([_side_by_side(case, X, Y) for case, (X, Y) in cases.items()])
