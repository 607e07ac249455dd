"""Running R's goffda on the same samples, where it is installed."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["statistic", "pvalue", "seconds"]


@cache
def r_can_load(package: str) -> bool:
    """Say whether Rscript is installed, with a package."""
    command = ["Rscript", "-e", f"loadNamespace('{package}')"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def goffda(samples: Sequence[Any], n_resamples: int, method: str = "fpcr", p: int = 0) -> pd.DataFrame:
    """Test each sample's complete rows, in one R process. All is NaN if Rscript cannot load goffda."""
    if not r_can_load("goffda"):
        return pd.DataFrame(np.nan, range(len(samples)), COLUMNS)
    first = samples[0]
    along = first.response_grid if first.y.ndim > 1 else [0]
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "samples")).open("wb") as file:
            np.hstack([*first.X.shape, len(along), first.grid, along]).astype(float).tofile(file)
            for sample in samples:
                np.column_stack([sample.X, sample.y]).T.tofile(file)
        printed = subprocess.check_output(
            ["Rscript", Path(__file__).with_suffix(".R"), path, method, str(n_resamples), str(p)]
        )
    return pd.read_csv(io.BytesIO(printed), sep=" ", names=COLUMNS)
