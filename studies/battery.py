"""Size, power and cautions on real curves, with independent rows."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from flmmar.simulation import Scenario
from studies.common import averaged
from studies.real_curves import BATTERY, BENDS, TRUE_MODELS, UNSEEN, model_on, outcome


def _with_estimator(rng: np.random.Generator, estimator: str, **case: str) -> dict[str, float]:
    model = model_on(**case)
    return outcome(model.X, model.responses(rng), rng, estimator=estimator)


def _on_real_curves(
    rng: np.random.Generator, calibration: str, statistic: str = "auto", **case: str
) -> dict[str, float]:
    model = model_on(**case)
    return outcome(model.X, model.responses(rng), rng, calibration=calibration, statistic=statistic)


def _both_ways(models: list[dict[str, str]], n_samples: dict[str, int]) -> pd.DataFrame:
    """Run each model on each set of curves, with a number of samples for each calibration."""
    cases = [{"curves": name} | model for name in BATTERY | UNSEEN for model in models]
    table = pd.concat(
        averaged(_on_real_curves, [case | {"calibration": way} for case in cases], count)
        for way, count in n_samples.items()
    )
    return table.assign(unseen=table["curves"].isin(list(UNSEEN)))


def battery_size() -> pd.DataFrame:
    """Four true linear models on each set of curves."""
    return _both_ways(
        [{"signal": signal, "errors": errors} for signal, errors in TRUE_MODELS], {"auto": 1000, "plain": 400}
    )


def battery_power() -> pd.DataFrame:
    """Eight bends on each set of curves."""
    return _both_ways([{"bend": bend} for bend in BENDS], {"auto": 100, "plain": 100})


def battery_statistics() -> pd.DataFrame:
    """The other statistics under the guard, with each set's own signal."""
    statistics = ("pcvm", "pcvm_sampled_studentized", "random_projections")
    cases = [
        {"curves": name, "errors": errors, "statistic": statistic, "calibration": "auto"}
        for statistic in statistics
        for name in BATTERY
        for errors in ("normal", "unequal")
    ]
    return averaged(_on_real_curves, cases, 300)


def diffuse_signal() -> pd.DataFrame:
    """Where the signal is spread over more components than the guard can hold, a ridge fit removes some of the rest."""
    cases = [
        {"curves": name, "bend": bend, "estimator": estimator}
        for name in ("precipitation", "phonemes", "temperature")
        for bend in ("", "T1 squared")
        for estimator in ("imputed", "ridge")
    ]
    return averaged(_with_estimator, cases, 500)


class QuickRidge(Ridge):
    """scikit-learn's ridge regression, refitting a batch of responses in one call."""

    def fit(self, X: Any, y: Any) -> "QuickRidge":
        """Fit, and keep the curves."""
        self.curves_ = X
        return super().fit(X, y)

    def refit_predict(self, responses: Any) -> Any:
        """Refit a batch."""
        return Ridge(self.alpha).fit(self.curves_, responses.T).predict(self.curves_).T.reshape(responses.shape)


def _with_ridge(rng: np.random.Generator, curves: str, bent: bool, calibration: str) -> dict[str, float]:
    if curves in BATTERY:
        model = model_on(curves, bend="T1 squared" * bent)
        X, y = model.X, model.responses(rng)
    else:
        data = Scenario(delta=0.02 * bent).draw(rng)
        X, y = data.X, data.y
    return outcome(X, y, rng, estimator=QuickRidge(alpha=10), calibration=calibration)


def ridge_plugin() -> pd.DataFrame:
    """The plugin tutorial's ridge regression, which shrinks much of the linear signal into its residuals."""
    cases = [
        {"curves": name, "bent": bent, "calibration": way}
        for name in ("the paper's", "fertility", "meat")
        for bent in (False, True)
        for way in ("auto", "plain")
    ]
    return averaged(_with_ridge, cases, 1000)
