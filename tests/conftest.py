import os
from pathlib import Path

import matplotlib
import pytest

from flmmar.simulation import Scenario

matplotlib.use("Agg")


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
