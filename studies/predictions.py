"""Do prediction intervals cover real responses, are foreign curves noticed, and does a saved model predict well?"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.io import loadmat
from sklearn.decomposition import PCA
from sklearn.model_selection import RepeatedKFold

import flmmar
from flmmar.core.curves.grids import Array
from studies.curve_sets import DESIGN_SETS, _local_file, curve_set


def _splits(n: int, n_repeats: int) -> Iterator[tuple[Array, Array]]:
    """Hold out each fifth of the rows in turn, so that every row is tested once in each repeat."""
    return RepeatedKFold(n_splits=5, n_repeats=n_repeats, random_state=0).split(np.arange(n))


def _recommended(X: Array, y: Array, seed: int) -> Any:
    # The test's p-value plays no part in the recommendation, so a few resamples will do.
    return flmmar.diagnose(X, y, n_resamples=19, rng=seed)


_COVERAGE_SETS = (
    *("meat fat", "soil nitrogen", "cassava", "diesel viscosity", "soil silt", "leaf mass", "fertility"),
    *("temperature", "corpus callosum", "medflies"),
)


def interval_coverage() -> pd.DataFrame:
    """Measure the share of held-out real responses inside 95% intervals, and the intervals' width."""
    rows = []
    for name in _COVERAGE_SETS:
        X, y = curve_set(name)
        held_out = []
        for seed, (training, held) in enumerate(_splits(len(y), n_repeats=2)):
            with warnings.catch_warnings(action="ignore"):
                models = {
                    "recommended": _recommended(X[training], y[training], seed).best,
                    "imputed": flmmar.ImputedRegressor().fit(X[training], y[training]),
                }
                for label, model in models.items():
                    lower, upper = model.predict_interval(X[held])
                    covered = (lower <= y[held]) & (y[held] <= upper)
                    held_out.append(pd.DataFrame({"model": label, "coverage": covered, "width": upper - lower}))
        rows.append(pd.concat(held_out).groupby("model", sort=False).mean().reset_index().assign(curves=name, n=len(y)))
    return pd.concat(rows)[["curves", "n", "model", "coverage", "width"]]


def _checked(model: Any, curves: Array) -> dict[str, float]:
    """Return the share of a batch that is outside the limits, and whether predicting it gives a warning."""
    with warnings.catch_warnings(record=True, action="always") as said:
        model.predict(curves)
    return {"outside": model.check_curves(curves)["outside"].mean(), "warned": float(bool(said))}


def _checker(X: Array, y: Array) -> Any:
    """Fit the cheapest model, since all models of one sample have the same limits."""
    return flmmar.ImputedRegressor(n_components=1).fit(X, y)


def _scans(file: str) -> tuple[Array, list[Array], Array]:
    """Return the wavelengths, each instrument's spectra of the same samples, and the responses."""
    content = loadmat(_local_file(file))
    parts = ("cal", "trans", "test")
    instruments = [number for number in "123" if f"Xcal{number}" in content]
    spectra = [np.vstack([content[f"X{part}{number}"] for part in parts]).astype(float) for number in instruments]
    return content["wv"].ravel().astype(float), spectra, np.vstack([content[f"y{part}"] for part in parts]).ravel()


def _difference(grid: Array, first: Array, second: Array) -> dict[str, float]:
    """Express the difference between two instruments' mean spectra as a shift, an offset and a tilt."""
    mean = first.mean(axis=0)
    faults = np.column_stack([np.gradient(mean, grid), np.ones(len(grid)), (grid - grid.mean()) / np.ptp(grid)])
    sizes, *_ = np.linalg.lstsq(faults, second.mean(axis=0) - mean)
    return dict(zip(("shift", "offset", "tilt"), np.abs(sizes), strict=True))


def second_instruments() -> pd.DataFrame:
    """Train on one instrument, and check held-out samples as that and the other instruments measured them."""
    rows = []
    for name, file in (("corn", "Data_Corn.mat"), ("tablets", "Data_Tablet.mat")):
        grid, spectra, y = _scans(file)
        for first, trained_on in enumerate(spectra, start=1):
            for training, held in _splits(len(y), n_repeats=1):
                model = _checker(trained_on[training], y[training])
                for second, new in enumerate(spectra, start=1):
                    case = {"curves": name, "trained_on": first, "measured_on": second}
                    rows.append(case | _difference(grid, trained_on, new) | _checked(model, new[held]))
    return pd.DataFrame(rows).groupby(["curves", "trained_on", "measured_on"]).mean().reset_index()


# For each set of spectra: the distance between its points in nm, and the value that stands for an absorbance or a
# reflectance of 1.
_SPECTRA = {
    "meat fat": (200 / 99, 1),
    "soil nitrogen": (2, 1),
    "cassava": (2, 1),
    "diesel viscosity": (2, 1),
    "soil silt": (1, 1),
    "leaf mass": (1, 100),
}

# The second size of each fault is about the largest that `second_instruments` finds between real instruments.
_SHIFTS = (0.5, 1, 2, 4, 8)  # nm
_BASELINES = (0.01, 0.05, 0.2, 1)


def _full_spectra(name: str) -> tuple[Array, Array, Array]:
    """Return a set's wavelengths from its first, its distinct spectra at full resolution, and their responses."""
    step, unit = _SPECTRA[name]
    curves, responses = DESIGN_SETS[name]()
    X = np.asarray(curves, dtype=float) / unit
    y = np.asarray(responses, dtype=float).ravel()

    _, first_copies = np.unique(X, axis=0, return_index=True)
    rows = np.sort(first_copies[~np.isnan(y[first_copies])])
    return step * np.arange(X.shape[1]), X[rows], y[rows]


def _faulty(grid: Array, spectra: Array, points: Array) -> Iterator[tuple[str, float, Array]]:
    """Yield each fault and its size, with the spectra at some points as that fault would leave them."""
    spline = CubicSpline(grid, spectra, axis=1)
    sound = spline(points)
    yield "none", 0, sound
    for size in _SHIFTS:
        yield "shift", size, spline(points + size)
    for size in _BASELINES:
        yield "offset", size, sound + size
    for size in _BASELINES:
        yield "tilt", size, sound + size * (points - points.mean()) / np.ptp(points)


def curve_checks() -> pd.DataFrame:
    """Measure the share of held-out spectra outside the limits, as they are and after simulated faults."""
    sets = {name: _full_spectra(name) for name in _SPECTRA}
    for name, file in (("corn", "Data_Corn.mat"), ("tablets", "Data_Tablet.mat")):
        grid, spectra, y = _scans(file)
        sets[name] = grid, spectra[0], y

    rows = []
    for name, (grid, X, y) in sets.items():
        # The last points are left out. A shift would have to invent their values, and that would give it away.
        is_kept = grid + max(_SHIFTS) <= grid[-1]
        for training, held in _splits(len(y), n_repeats=2):
            model = _checker(X[training][:, is_kept], y[training])
            for fault, size, curves in _faulty(grid, X[held], grid[is_kept]):
                rows.append({"curves": name, "fault": fault, "size": size} | _checked(model, curves))
    return pd.DataFrame(rows).groupby(["curves", "fault", "size"], sort=False).mean().reset_index()


def against_chemotools() -> pd.DataFrame:
    """Compare T², Q and their limits with those of chemotools, which must be installed, on the same components."""
    from chemotools.outliers import HotellingT2, QResiduals

    rows = []
    for name in _SPECTRA:
        X, y = curve_set(name)
        for training, held in _splits(len(y), n_repeats=1):
            ours = _checker(X[training], y[training]).check_curves(X[held])
            pca = PCA(ours.attrs["n_components"], svd_solver="full").fit(X[training])

            row = {"curves": name, "n_components": pca.n_components_, "outside": ours["outside"].mean()}
            outside = np.zeros(len(held), dtype=bool)
            for column, peer in (("t2", HotellingT2), ("q", QResiduals)):
                theirs = peer(pca, confidence=0.975).fit(X[training])
                values = theirs.predict_residuals(X[held])
                row[f"{column}_difference"] = np.abs(ours[column] / values - 1).max()
                outside |= values > theirs.critical_value_
            rows.append(row | {"chemotools_outside": outside.mean()})

    summaries = dict.fromkeys(("n_components", "outside", "chemotools_outside"), "mean")
    summaries |= dict.fromkeys(("t2_difference", "q_difference"), "max")
    return pd.DataFrame(rows).groupby("curves", sort=False).agg(summaries).reset_index()


_PREDICT_ALL = """
import sys, warnings, pathlib, numpy, flmmar
warnings.simplefilter("ignore")
for path in pathlib.Path(sys.argv[1]).glob("*.flmmar"):
    flmmar.load_model(path).predict_table(numpy.load(path.with_suffix(".npy"))).to_csv(path.with_suffix(".csv"))
"""


def saved_tecator() -> pd.DataFrame:
    """Train on 150 Tecator spectra, save the recommended model, and predict the others in a new process."""
    meat = flmmar.datasets.fetch_tecator()
    cases = {"first 150 of all 215": (meat.X, meat.y)}
    X, y = curve_set("meat fat")
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(len(y))
        cases[f"random 150 of the distinct, seed {seed}"] = X[order], y[order]

    rows = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for number, (split, (X, y)) in enumerate(cases.items()):
            diagnosis = _recommended(X[:150], y[:150], number)
            path = Path(folder, f"{number}.flmmar")
            flmmar.save_model(diagnosis.best, path)
            np.save(path.with_suffix(".npy"), X[150:])
            rows.append({"split": split, "model": diagnosis.best_name, "kilobytes": path.stat().st_size // 1000})

        subprocess.run([sys.executable, "-c", _PREDICT_ALL, folder], check=True)
        for number, (row, (_, y)) in enumerate(zip(rows, cases.values(), strict=True)):
            table = pd.read_csv(Path(folder, f"{number}.csv"))
            row["error"] = np.sqrt(np.mean((table["prediction"] - y[150:]) ** 2))
            row["coverage"] = np.mean((table["lower"] <= y[150:]) & (y[150:] <= table["upper"]))
            row["outside"] = table["outside"].mean()
    return pd.DataFrame(rows)
