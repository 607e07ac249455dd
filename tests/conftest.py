import os
import re
from pathlib import Path

import matplotlib
import pytest

from flmmar.plugins import registry
from flmmar.simulation import Scenario

matplotlib.use("Agg")

DOWNLOADS = {
    "aemet": "aemet.rda",
    "tecator": "tecator.rda",
    "nirsoil": "NIRsoil.RData",
    "diesel": "diesel_.zip",
    "dti": "DTI.RData",
    "ontario": "ontario.rda",
    "aemet_periods": "aemet_temp.rda",
    "medflies": "medfly25.RData",
    "pbc": "pbc.rda",
    "phoneme": "phoneme.rda",
    "poblenou": "poblenou.rda",
}


@pytest.fixture
def data():
    """A small sample of the paper's design, with a mild deviation and about 28% missing."""
    return Scenario(n=60, delta=0.01).draw(1)


@pytest.fixture
def data_file():
    def find(name):
        path = Path(os.environ.get("FLMMAR_DATA", ""), name)
        if "FLMMAR_DATA" not in os.environ or not path.is_file():
            pytest.skip(f"{name} is not in the folder that FLMMAR_DATA names")
        return path

    return find


@pytest.fixture
def needs_data(data_file):
    """Skip unless the files are there that some code would otherwise download."""
    return lambda code: [data_file(DOWNLOADS[name]) for name in re.findall(r"(?<!def )fetch_(\w+)\(", code)]


@pytest.fixture
def fresh(monkeypatch):
    """A registry of its own, behind the public decorators."""
    monkeypatch.setattr(registry, "registry", registry.Registry())
    return registry.registry
