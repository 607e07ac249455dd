"""Every notebook runs from top to bottom in a fresh kernel."""

import re

import nbformat
import pytest

from tools import NBS, notebooks
from tools.outputs import execute

DOWNLOADS = {
    "aemet": "aemet.rda",
    "tecator": "tecator.rda",
    "nirsoil": "NIRsoil.RData",
    "dti": "DTI.RData",
    "ontario": "ontario.rda",
    "aemet_periods": "aemet_temp.rda",
    "medflies": "medfly25.RData",
}


@pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.relative_to(NBS).as_posix())
def test_notebook_runs(path, data_file):
    code = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    for name in re.findall(r"(?<!def )fetch_(\w+)\(", code):
        data_file(DOWNLOADS[name])
    assert all(cell.execution_count for cell in execute(path).cells if cell.cell_type == "code")
