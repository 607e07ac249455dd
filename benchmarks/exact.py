"""The exact test against goffda and a plain baseline, in a warm process."""

import shutil
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.baseline import plain_test, triple_loop
from flmmar import FPCA, SimplifiedRegressor, angle_matrix, linearity_test
from flmmar.core.runtime import as_worker, thread_count
from flmmar.simulation import Scenario, Simulated

# Multiplications and fused multiply-adds per triangle in sweep_triangles: 15 for each of two arctangents,
# 3 to accumulate and 6 for the tangents. Additions, the square root and two divisions run on other units.
MULTIPLICATIONS = 39


def seconds(call: Callable[[], object], repeats: int) -> float:
    """Return the median time of a call."""
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def goffda_seconds(data: Simulated, method: str, repeats: int) -> float:
    """Time goffda on the same sample, or return NaN if Rscript cannot load it."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "loadNamespace('goffda')"], capture_output=True).returncode
    ):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample.csv")
        np.savetxt(path, np.column_stack([data.y, data.X]), delimiter=",")
        return float(
            subprocess.check_output(["Rscript", Path(__file__).with_name("time_goffda.R"), path, method, str(repeats)])
        )


def speed() -> pd.DataFrame:
    """Seconds per test: complete responses, 201 grid points, 5 components, 1000 resamples. NaN: not available."""
    rows, fixed = [], SimplifiedRegressor(n_components=5)
    cases = [
        (200, "fpcr", fixed),
        (1000, "fpcr", fixed),
        (200, "fpcr_l1s", SimplifiedRegressor("lasso", max_components=5)),
    ]
    for n, method, estimator in cases:
        data, repeats = Scenario(n, eta=None).draw(0), 5 if n < 1000 else 1
        ours, plain = (
            partial(linearity_test, data.X, data.y, estimator=estimator, calibration="plain"),
            partial(plain_test, data.X, data.y, data.grid),
        )
        statistic = ours().statistic
        row = {"n": n, "method": method, "flmmar": seconds(ours, 3 * repeats + 4), "baseline": np.nan}
        if estimator is fixed:
            np.testing.assert_allclose(plain()[0], statistic, rtol=1e-7)
            row["baseline"] = seconds(plain, repeats)
        rows.append(row | {"goffda": goffda_seconds(data, method, repeats)})
    table = pd.DataFrame(rows)
    return table.assign(**{f"{peer} / flmmar": table[peer] / table["flmmar"] for peer in ("baseline", "goffda")})


def kernel() -> pd.DataFrame:
    """Nanoseconds per unordered triple at n=1000, beside its multiplications at the speed of a matrix product."""
    scores, square, triples = (
        FPCA(5).fit_transform(Scenario(1000).draw(0).X),
        np.ones((1500, 1500)),
        1000 * 999 * 998 / 6,
    )
    triple_loop(scores[:5])
    rows = [
        {
            "kernel": "baseline, 5 components",
            "threads": 1,
            "measured": seconds(partial(triple_loop, scores), 1) / triples,
        }
    ]
    for threads, limit in ((1, as_worker), (thread_count(), partial(threadpool_limits, thread_count()))):
        with limit():
            floor = MULTIPLICATIONS * seconds(lambda: square @ square, 7) / len(square) ** 3
            for count in (5, 2, 1):
                measured = seconds(partial(angle_matrix, scores[:, :count]), 5) / triples
                rows.append(
                    {
                        "kernel": f"{count} components",
                        "threads": threads,
                        "measured": measured,
                        "arithmetic alone": floor if count == 5 else np.nan,
                    }
                )
    table = pd.DataFrame(rows)
    table[["measured", "arithmetic alone"]] *= 1e9
    return table
