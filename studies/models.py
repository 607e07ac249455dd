"""Size, power and coverage of what goes beyond the paper's model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from flmmar import FPCA, GivenSlope, check_missingness, datasets
from flmmar.core.curves.grids import quadrature_weights
from flmmar.plugins.registry import registry
from flmmar.simulation import SLOPES, CustomScenario, Scenario, Simulated, ornstein_uhlenbeck, squared_norm
from studies.common import averaged, linear_on, rates, unequal_errors


def confounded(rng: np.random.Generator, delta: float, passed: bool) -> Simulated:
    """Draw a sample in which a dose, larger for large curves, and a site move the response and its observance."""
    data = Scenario(delta=delta, eta=None).draw(rng)
    dose, site = squared_norm(data.X, data.grid) + rng.normal(size=100), rng.integers(3, size=100)
    y = np.where(rng.random(100) < expit(0.5 * dose + 0.3 * site), data.y + 0.05 * dose + 0.1 * site, np.nan)
    columns = pd.DataFrame({"dose": dose, "site": pd.Categorical(site)})
    return Simulated(data.X, y, data.grid, covariates=columns if passed else None)


def two_predictors(rng: np.random.Generator, delta: float) -> Simulated:
    """Draw a sample with a second predictor, in other units and on another grid, that carries the deviation."""
    data, grid = Scenario().draw(rng), np.linspace(0, 1, 41) ** 2
    second = ornstein_uhlenbeck(rng, 100, grid)
    y = data.y + second @ (SLOPES[2](grid) * quadrature_weights(grid)) + delta * squared_norm(second, grid)
    return Simulated([data.X, 1000 * second], y, [data.grid, 365 * grid])


def covariates() -> pd.DataFrame:
    """A confounder left out and passed, and two functional predictors."""
    designs: dict[str, Callable[..., Simulated]] = {
        "confounder left out": partial(confounded, passed=False),
        "confounder passed": partial(confounded, passed=True),
        "two predictors": two_predictors,
    }
    scenarios = [
        CustomScenario({"name": name, "delta": delta}, partial(draw, delta=delta))
        for name, draw in designs.items()
        for delta in (0, 0.04)
    ]
    return rates(
        "covariates",
        scenarios,
        n_samples=500,
        n_resamples=199,
        calibration="auto",
    )


def given_slope() -> pd.DataFrame:
    """The paper's third slope, and no effect, as the null hypothesis."""
    tables = []
    for name, null in {"the third slope": SLOPES[3], "no effect": np.zeros_like}.items():
        scenarios = [
            Scenario(slope=lambda t, d=d, null=null: null(t) + d, name=f"slope + {d}") for d in (0, 0.015, 0.03)
        ]
        tables.append(
            rates(name, scenarios, {name: GivenSlope(null)}, statistics=["pcvm", "adaptive"], n_resamples=199)
        )
    return pd.concat(tables)


def other_estimators() -> pd.DataFrame:
    """Partial least squares, ridge and penalised splines, with each completion: plain and strict."""
    names = [f"{way}_{fit}" for fit in ("pls", "ridge", "pspline") for way in ("simplified", "imputed", "ipw")]
    grid = np.linspace(0, 1, 51)
    scenarios: list[Any] = [
        Scenario(grid=grid, name="size"),
        Scenario(grid=grid, slope=1, errors=unequal_errors, name="size, unequal variances"),
        Scenario(grid=grid, delta=0.02, name="power"),
        linear_on("size, Tecator", datasets.fetch_tecator()),
    ]
    options: dict[str, Any] = {"n_resamples": 199, "n_samples": 500}
    return pd.concat(
        rates(f"other_estimators-{way}", scenarios, ["imputed", *names], calibration=way, **options)
        for way in ("plain", "strict")
    )


def _flags(rng: np.random.Generator, mechanism: str, n: int) -> dict[str, float]:
    observance = {
        "independent of the curves": lambda X, t: 0.7,
        "the paper's, eta=1": None,
        "never for the top fifth": lambda X, t: 0.9 * (X.mean(axis=1) < 0.98),
    }[mechanism]
    data = Scenario(n, observance=observance).draw(rng)
    check = check_missingness(data.X, data.y, n_resamples=199, rng=rng)
    return {"dependence found": check.pvalue <= 0.05, "warning given": len(check.rarely_observed) > 0}


def missingness() -> pd.DataFrame:
    """How often each check of the missingness fires."""
    mechanisms = ("independent of the curves", "the paper's, eta=1", "never for the top fifth")
    return averaged(_flags, [{"mechanism": one, "n": n} for one in mechanisms for n in (100, 200)], 1000)


def _covered(rng: np.random.Generator, estimator: str, slope: int, errors: str) -> dict[str, float]:
    scenario = Scenario(200, slope, **({"errors": unequal_errors} if errors == "unequal" else {}))
    model = registry.resolve("estimator", estimator).set_params(random_state=rng)
    if model.selection not in ("cv", "lasso"):
        scenario = replace(scenario, grid=np.linspace(0, 1, 51))
    data, new, z = scenario.draw(rng), replace(scenario, n=50).draw(rng), rng.normal(size=250)
    model.fit(data.X, data.y + 0.05 * z[:200], z[:200])
    if model.selection in ("cv", "lasso"):
        functions = FPCA(int(model.selected_.max()) + 1).fit(data.X).components_[model.selected_]
        target = functions @ (data.slope * quadrature_weights(data.grid)) @ functions
    else:  # the shrunken slope that this tuning estimates: its mean over fresh errors
        signal = np.where(
            np.isnan(data.y), np.nan, data.X @ (data.slope * quadrature_weights(data.grid)) + 0.05 * z[:200]
        )
        sample, frozen, slopes = model.sample_, model.frozen(), []
        for _ in range(4 if model.selection == "pls" else 1):  # the others are linear, so one opposite pair is exact
            noise = scenario.errors(rng, data.X, data.grid)
            for responses in (signal + noise, signal - noise):
                frozen.fit_sample(sample.with_observed(responses[sample.observed]))
                slopes.append(frozen.slope_)
        target = np.mean(slopes, axis=0)

    def inside(bounds: Any, truth: Any) -> Any:
        return (bounds[0] <= truth) & (truth <= bounds[1])

    imputed = inside(model.impute_interval(data.X, data.y + 0.05 * z[:200], z[:200]), data.y_complete + 0.05 * z[:200])
    return {
        "simultaneous band": inside(model.slope_band(rng=rng), target).all(),
        "pointwise band": inside(model.slope_band(pointwise=True, rng=rng), target).mean(),
        "coefficient": inside(model.coefficient_table().iloc[1, -2:].to_numpy(), 0.05),
        "imputed response": imputed[np.isnan(data.y)].mean(),
        "new response": inside(model.predict_interval(new.X, z[200:]), new.y_complete + 0.05 * z[200:]).mean(),
    }


def coverage() -> pd.DataFrame:
    """Coverage of 95% bands and intervals at n=200, with one covariate in the model."""
    cases = [("imputed", slope, "equal") for slope in SLOPES] + [("imputed", 3, "unequal")]
    cases += [(name, 3, "equal") for name in ("simplified", "ipw", "simplified_lasso", "imputed_lasso", "ipw_lasso")]
    cases += [(name, 3, "equal") for name in ("pls", "ridge", "pspline", "ipw_ridge")]
    return averaged(_covered, [dict(zip(("estimator", "slope", "errors"), case, strict=True)) for case in cases], 1000)
