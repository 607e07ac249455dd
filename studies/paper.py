"""The paper's experiments."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from flmmar import ImputedRegressor, IPWRegressor, SimplifiedRegressor
from flmmar.core.curves.grids import quadrature_weights
from flmmar.simulation import SLOPES, Complete, Scenario, paper_scenarios, squared_norm
from studies.common import rates, resumable


def eight_estimators() -> dict[str, Any]:
    """Return the paper's estimators under its labels, with its bound on the components."""
    kinds = {"S": SimplifiedRegressor, "I": ImputedRegressor, "W": IPWRegressor}
    six = {
        letter + suffix: kind(selection, max_components="paper")
        for letter, kind in kinds.items()
        for suffix, selection in (("", "cv"), ("L", "lasso"))
    }
    return {"C": Complete(six["S"]), "CL": Complete(six["SL"])} | six


def rejections() -> pd.DataFrame:
    """Tables 2 to 4."""
    table = rates("rejections", paper_scenarios(), eight_estimators(), ["mammen"], ["pcvm"])
    return table[["slope", "eta", "n", "delta", "estimator", "n_tests", "n_failed", "rejection_rate"]]


def design() -> pd.DataFrame:
    """Table 1 and the missing rates, from 400,000 curves, under the stationary and the printed covariance."""

    def printed(rng: np.random.Generator, n: int, grid: np.ndarray) -> np.ndarray:
        variances = 1.5 * np.expm1(2 * grid / 3)
        return rng.normal(scale=np.sqrt(np.diff(variances, prepend=0)), size=(n, len(grid))).cumsum(axis=1)

    rows, stationary = [], Scenario(n=400_000)
    for name, scenario in {"stationary": stationary, "printed": replace(stationary, process=printed)}.items():
        X, grid = scenario.draw(0).X, scenario.grid
        norms = squared_norm(X, grid)
        for number, slope in SLOPES.items():
            for delta in (0, 0.01, 0.02, 0.03):
                signal = np.var(X @ (slope(grid) * quadrature_weights(grid)) + delta * norms)
                rows.append({"covariance": name, "slope": number, "delta": delta, "r2": signal / (signal + 0.01)})
        rows += [{"covariance": name, "eta": eta, "missing": np.mean(1 - expit(eta * norms))} for eta in (0.5, 1, 2)]
    return pd.DataFrame(rows)


def estimation() -> pd.DataFrame:
    """Figures 2 and 3. Each estimator runs alone on the same samples, so that none saves time for another."""
    scenarios = [Scenario(n, 3, eta=eta) for eta in (0.5, 2.0) for n in (50, 200)]
    study = pd.concat(
        resumable(f"estimation-{label}", scenarios, {label: part}, ["mammen"], ["random_projections"], n_resamples=1)
        for label, part in eight_estimators().items()
    )
    study["fit_milliseconds"] = 1000 * study["fit_seconds"]
    long = study.melt(["eta", "n", "estimator"], ["slope_error", "fit_milliseconds"], "measure", "amount")
    summary = long.groupby(["measure", "eta", "n", "estimator"], sort=False)["amount"]
    return summary.describe([0.05, 0.25, 0.5, 0.75, 0.95]).drop(columns=["min", "max"]).reset_index()


def calibrations() -> pd.DataFrame:
    """The default test beside the plain one, on a slice of the paper's design."""
    cells = [Scenario(n, slope, delta) for slope in SLOPES for n in (50, 100, 200) for delta in (0, 0.02)]
    return pd.concat(
        rates(f"calibration-{way}", cells, n_samples=500, n_resamples=199, calibration=way) for way in ("plain", "auto")
    )
