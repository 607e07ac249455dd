"""R's goffda, with its default estimator, on the complete rows of the first samples of the battery's cases."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks.goffda import goffda
from studies import battery
from studies.common import ROOT
from studies.curve_sets import UNSEEN_RESPONSES, UNSEEN_SETS

Cases = list[tuple[int, dict[str, Any]]]


def _rejection_rate(draw: Callable[..., Any], cases: Cases, n_samples: int) -> float:
    """Test the samples of some cases on one set of curves. They have the seeds that `averaged` gives them."""
    samples = []
    for number, case in cases:
        for i in range(n_samples):
            X, y = draw(np.random.default_rng([number, i]), **case)
            samples.append(SimpleNamespace(X=X, y=y, grid=np.linspace(0, 1, X.shape[1])))

    pvalues = goffda(samples, 199, "fpcr_l1s")["pvalue"]
    if pvalues.isna().any():
        raise RuntimeError("This study needs Rscript, with the package goffda.")
    return float(np.mean(pvalues <= 0.05))


def battery_goffda() -> pd.DataFrame:
    """goffda takes half a second for a sample, so it gets only a part of each case's samples."""
    parts = {
        "size": (battery.true_sample, battery.SIZE_CASES, 25),
        "real": (battery.real_sample, battery.real_cases(), 25),
        "mimic": (battery.true_sample, battery.MIMIC_CASES, 10),
        "planted": (battery.planted_sample, battery.PLANTED_CASES, 4),
    }
    kept = joblib.delayed(joblib.Memory(ROOT / ".checkpoints", verbose=0).cache(_rejection_rate))
    rows = []
    jobs = []
    for part, (draw, cases, n_samples) in parts.items():
        # Starting R takes seconds, so the cases that make one row of the table are tested together.
        by_row: dict[tuple[Any, ...], Cases] = {}
        for number, case in enumerate(cases):
            by_row.setdefault((case["curves"], case.get("n"), case.get("strength")), []).append((number, case))

        for (curves, n, strength), together in by_row.items():
            is_unseen = curves in UNSEEN_SETS | UNSEEN_RESPONSES
            if part == "planted" and not is_unseen:  # power means nothing where the level fails
                continue
            row = {"part": part, "curves": curves, "n": n, "strength": strength, "unseen": is_unseen}
            rows.append(row | {"n_samples": n_samples * len(together)})
            jobs.append(kept(draw, together, n_samples))
    return pd.DataFrame(rows).assign(goffda=joblib.Parallel(-1, batch_size=1)(jobs))
