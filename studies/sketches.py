"""The statistics for very many rows, beside the exact ones where those run."""

from functools import cache

import numpy as np
import pandas as pd

from flmmar import SimplifiedRegressor, datasets
from flmmar.io.intake import make_sample
from flmmar.linearity import run_test
from flmmar.plugins.registry import registry
from flmmar.resampling.multipliers import rademacher
from flmmar.simulation import Scenario
from studies.common import averaged
from studies.real_curves import Model

SKETCHES = {"pcvm_binned": "pcvm_studentized", "adaptive_sketched": "adaptive"}


@cache
def _model(curves: str, n: int, errors: str, bend: str) -> Model:
    if curves == "soil":
        data = datasets.fetch_nirsoil("Nt")
        model = Model(data.X[:, ::10], data.y, errors=errors, bend=bend)
        for name in ("X", "mean", "chance", "spread"):  # a larger sample takes each curve several times
            setattr(model, name, np.repeat(getattr(model, name), n // len(data.X), axis=0))
        return model
    drawn = Scenario(n, grid=np.linspace(0, 1, 31)).draw(0)
    return Model(drawn.X, drawn.y, "smooth", errors, bend)


def _rejections(rng: np.random.Generator, curves: str, n: int, errors: str, bend: str) -> dict[str, float]:
    model, seed = _model(curves, n, errors, bend), rng.integers(2**63)
    sample, found = make_sample(model.X, model.responses(rng)), {}
    for name in [*SKETCHES, *(SKETCHES.values() if n <= 2000 else ())]:
        parts = SimplifiedRegressor(), registry.resolve("statistic", name), rademacher
        found[name] = run_test(sample, *parts, 199, np.random.default_rng(seed), calibration="guarded").pvalue <= 0.05
    return found


def sketches() -> pd.DataFrame:
    """Rejections on the same samples: of true models, and of bends that a test which knew them would put at t = 3.8."""
    bent = [("soil", 825, "normal", bend) for bend in ("T1 squared", "T2 T4", "wave in T1", "range")]
    bent += [("paper", 1600, "normal", bend) for bend in ("kink in T1", "wave in T1")]
    true = [("paper", 10_000, "unequal", ""), ("paper", 10_000, "skewed", ""), ("soil", 825, "unequal", "")]
    true += [("soil", 7 * 825, "unequal", "")]
    cases = [[dict(zip(("curves", "n", "errors", "bend"), row, strict=True)) for row in rows] for rows in (true, bent)]
    return pd.concat([averaged(_rejections, cases[0], 400), averaged(_rejections, cases[1], 200)])
