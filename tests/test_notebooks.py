"""Every notebook runs from top to bottom in a fresh kernel, and imports run one way."""

import ast
import graphlib
import re

import nbformat
import pytest

from tools import NBS, ROOT, notebooks
from tools.outputs import execute

DOWNLOADS = {"aemet": "aemet.rda", "tecator": "tecator.rda", "nirsoil": "NIRsoil.RData"}
FLOORS = [
    "runtime files curves fpca io",
    "sample observance contracts curvature multipliers",
    "estimators statistics",
    "fitting engine result plots",
    "plugins",
    "linearity missingness preprocessing",
    "datasets simulation testing explorer exercises notebooks commands cli",
]


@pytest.mark.parametrize("path", notebooks(), ids=lambda path: path.relative_to(NBS).as_posix())
def test_notebook_runs(path, data_file):
    code = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    for name in re.findall(r"(?<!def )fetch_(\w+)\(", code):
        data_file(DOWNLOADS[name])
    assert all(cell.execution_count for cell in execute(path).cells if cell.cell_type == "code")


def imports():
    """Map each module to those of the package that it imports, lazily or not."""
    package, graph = ROOT / "flmmar", {}
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "_modidx.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = graph.setdefault(".".join(parts[1:]).removesuffix(".__init__"), set())
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = [*(parts[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
                if source[0] == "flmmar":
                    names |= {".".join(source[1:]), *(".".join([*source[1:], alias.name]) for alias in node.names)}
    return {module: names & set(graph) for module, names in graph.items()}


def test_imports_run_one_way():
    graph, floor = imports(), {name: number for number, names in enumerate(FLOORS) for name in names.split()}
    assert "engine" in graph["linearity"] and list(graphlib.TopologicalSorter(graph).static_order())
    upward = [
        (one, other) for one in graph for other in graph[one] if floor[other.split(".")[0]] > floor[one.split(".")[0]]
    ]
    assert upward == []
    assert not any(name.startswith(("estimators", "statistics")) for name in graph["engine"] | graph["fitting"])
