"""Reading files, beside pandas on the same file."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

TIMED = """
import re, sys, time, pandas, flmmar
path, small, reader = sys.argv[1:]
peer = (lambda path: pandas.read_excel(path, engine="openpyxl")) if path.endswith("xlsx") else pandas.read_csv
read = peer if reader == "pandas" else lambda path: flmmar.read_curves(path, "y")
status = lambda key: 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
read(small)  # imports all that is needed
before, start = status("VmRSS"), time.perf_counter()
read(path)
print(time.perf_counter() - start, status("VmHWM") - before)
"""
CASES = {"wide CSV": (20_000, 500), "long CSV": (2500, 200), "xlsx": (1000, 200)}


def _write(path: Path, kind: str, n: int, m: int) -> Path:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, m)).cumsum(axis=1).round(4), columns=850 + 2 * np.arange(m))
    table.insert(0, "y", np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n).round(3)))
    table.insert(0, "id", [f"S{k:05}" for k in range(n)])
    if kind == "long CSV":
        table = table.melt(["id", "y"], var_name="wavelength").sort_values("id", kind="stable")
    path = path.with_suffix(".xlsx" if kind == "xlsx" else ".csv")
    (table.to_excel if kind == "xlsx" else table.to_csv)(path, index=False)
    return path


def _run(*arguments: object) -> list[float]:
    return [
        float(word) for word in subprocess.check_output([sys.executable, "-c", TIMED, *map(str, arguments)]).split()
    ]


def reading() -> pd.DataFrame:
    """Median seconds of five fresh processes, and the peak memory that reading adds (Linux only)."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, shape in CASES.items():
            path, small = _write(Path(folder, "large"), kind, *shape), _write(Path(folder, "small"), kind, 80, 8)
            runs = np.array([[_run(path, small, reader) for reader in ("flmmar", "pandas")] for _ in range(5)])
            (ours, peer), size = runs[..., 0].T, path.stat().st_size
            row = {"file": f"{kind}, {shape[0]:,} x {shape[1]}", "MB": size / 1e6, "seconds": np.median(ours)}
            row |= {"fastest": ours.min(), "slowest": ours.max(), "pandas": np.median(peer)}
            rows.append(row | {"ratio": np.median(ours) / np.median(peer), "memory / size": runs[:, 0, 1].max() / size})
    return pd.DataFrame(rows)
