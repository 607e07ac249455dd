"""The real curves and responses on which the test is measured."""

import os
import warnings
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata

from flmmar import Dataset, datasets
from flmmar.core.curves.grids import Array

MOST_POINTS = 240


def _local_file(name: str) -> Path:
    """Find one of the files that have no fetcher. The studies' first page says where each comes from."""
    path = Path(os.environ.get("FLMMAR_DATA", ""), name)
    if not path.is_file():
        raise FileNotFoundError(f"This study needs {name} in the folder that FLMMAR_DATA names.")
    return path


def _r_object(name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        (content,) = rdata.read_rda(_local_file(name), constructor_dict={}).values()
    return content


def _fetched(fetch: Callable[..., Dataset], *arguments: Any, **options: Any) -> tuple[Any, Any]:
    data = fetch(*arguments, **options)
    return data.X, data.y


def _first_visits(tract: str) -> tuple[Any, Any]:
    data = datasets.fetch_dti(tract)
    is_first = (data.extra["visit"] == 1).to_numpy()
    return data.X[is_first], data.y[is_first]


def _cassava() -> tuple[Any, Any]:
    content = _r_object("cassav.rda")
    return content["Xtrain"], content["ytrain"]


def _australian_soil(response: str) -> tuple[Any, Any]:
    content = _r_object("datsoilspc.rda")
    return content["spc"], content[response]


def _leaves(response: str) -> tuple[Any, Any]:
    content = _r_object("ely_plsr_data.rda")
    return np.transpose([column for name, column in content.items() if name.startswith("Wave")]), content[response]


def _diesel(response: str) -> tuple[Any, Any]:
    with zipfile.ZipFile(_local_file("diesel_.zip")) as archive:
        spectra = pd.read_csv(archive.open("diesel_spec.csv"), skiprows=9)
        properties = pd.read_csv(archive.open("diesel_prop.csv"), skiprows=8)
    return spectra.iloc[:, 2:].dropna(axis=1, how="all"), properties[response]


# The default test was designed on these eleven sets of curves.
DESIGN_SETS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "meat fat": partial(_fetched, datasets.fetch_tecator),
    "soil nitrogen": partial(_fetched, datasets.fetch_nirsoil, "Nt"),
    "fertility": partial(_fetched, datasets.load_fertility),
    "precipitation": partial(_fetched, datasets.fetch_aemet, curves="precipitation", outliers=True),
    "phonemes": partial(_fetched, datasets.fetch_phoneme),
    "nitrogen oxides": partial(_fetched, datasets.fetch_poblenou),
    "Ontario": partial(_fetched, datasets.fetch_ontario),
    "cassava": _cassava,
    "diesel viscosity": partial(_diesel, "VISC"),
    "soil silt": partial(_australian_soil, "silt"),
    "leaf mass": partial(_leaves, "LMA_g_m2"),
}
DESIGN_RESPONSES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "meat water": partial(_fetched, datasets.fetch_tecator, "water"),
    "meat protein": partial(_fetched, datasets.fetch_tecator, "protein"),
    "soil carbon": partial(_fetched, datasets.fetch_nirsoil, "Ciso"),
}

# These curves, and these further responses, played no part in the design.
UNSEEN_SETS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "temperature": partial(_fetched, datasets.fetch_aemet, outliers=True),
    "wind": partial(_fetched, datasets.fetch_aemet, curves="wind", outliers=True),
    "corticospinal tract": partial(_first_visits, "rcst"),
    "corpus callosum": partial(_first_visits, "cca"),
    "medflies": partial(_fetched, datasets.fetch_medflies),
    "El Niño": partial(_fetched, datasets.load_el_nino),
}
UNSEEN_RESPONSES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "soil exchange capacity": partial(_fetched, datasets.fetch_nirsoil, "CEC"),
    "soil clay": partial(_australian_soil, "clay"),
    "soil sand": partial(_australian_soil, "sand"),
    "soil total carbon": partial(_australian_soil, "TotalCarbon"),
    "leaf nitrogen": partial(_leaves, "N_g_m2"),
    "leaf water": partial(_leaves, "H20_g_m2"),
    "leaf carbon to nitrogen": partial(_leaves, "C_N_mass"),
    "diesel boiling point": partial(_diesel, "BP50"),
    "diesel cetane number": partial(_diesel, "CN"),
    "diesel density": partial(_diesel, "D4052"),
    "diesel flash point": partial(_diesel, "FLASH"),
    "diesel freezing point": partial(_diesel, "FREEZE"),
    "diesel aromatics": partial(_diesel, "TOTAL"),
}


@cache
def curve_set(name: str) -> tuple[Array, Array]:
    """Return a set's distinct curves that have a response, thinned to at most 240 points, and those responses."""
    curves, responses = (DESIGN_SETS | DESIGN_RESPONSES | UNSEEN_SETS | UNSEEN_RESPONSES)[name]()
    X = np.asarray(curves, dtype=float)
    y = np.asarray(responses, dtype=float).ravel()
    observed = ~np.isnan(y)
    step = int(np.ceil(X.shape[1] / MOST_POINTS))
    X, y = X[observed, ::step], y[observed]
    _, first_copies = np.unique(X, axis=0, return_index=True)
    rows = np.sort(first_copies)
    return X[rows], y[rows]
