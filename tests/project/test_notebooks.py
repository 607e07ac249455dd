"""Every notebook runs from top to bottom in a fresh kernel."""

import re

import nbformat
import pytest

from tools import NBS, notebooks
from tools.outputs import execute


def code_of(path):
    return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")


@pytest.mark.slow
@pytest.mark.parametrize("path", [*filter(code_of, notebooks())], ids=lambda path: path.relative_to(NBS).as_posix())
def test_notebook_runs(path, needs_data):
    needs_data(re.sub(r">>> .*", "", code_of(path)))
    assert all(cell.execution_count for cell in execute(path).cells if cell.cell_type == "code")
