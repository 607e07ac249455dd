"""The package keeps to the map on the contributors' page, and the notebooks mirror it."""

import ast
import graphlib
import re

import nbformat

from flmmar.core.moved import MOVED
from tools import NBS, ROOT


def floors():
    """Read the map: each top-level module's height above the ground."""
    page = nbformat.read(NBS / "guide" / "05_contributing.ipynb", 4).cells[0].source
    rows = re.findall(r"^\| (`.*?) \|", page.split("## Module map")[1].split("\n## ")[0], re.MULTILINE)
    return {name: height for height, row in enumerate(reversed(rows)) for name in re.findall(r"\w+", row)}


def imports():
    """Map each module to those of the package that it imports, lazily or not."""
    package, graph = ROOT / "flmmar", {}
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "_modidx.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = graph.setdefault(".".join(parts[1:]).removesuffix(".__init__"), set())
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.removeprefix("flmmar.") for alias in node.names if "flmmar." in alias.name}
            elif isinstance(node, ast.ImportFrom):
                source = [*(parts[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
                if source[0] == "flmmar":
                    names |= {".".join(source[1:]), *(".".join([*source[1:], alias.name]) for alias in node.names)}
    return {module: names & {*graph, *MOVED} for module, names in graph.items()}


def test_imports_run_one_way():
    graph, floor = imports(), floors()
    assert {module.split(".")[0] for module in graph} == set(floor)
    assert "engine.bootstrap" in graph["linearity"] and list(graphlib.TopologicalSorter(graph).static_order())
    pairs = [(one, other) for one in graph for other in graph[one]]
    assert [pair for pair in pairs if pair[1] not in graph] == []  # an old path
    assert [(one, other) for one, other in pairs if floor[other.split(".")[0]] > floor[one.split(".")[0]]] == []


def test_the_engine_knows_no_concrete_part():
    used = {other for one, others in imports().items() if one.startswith(("engine", "plots")) for other in others}
    assert {name.split(".")[0] for name in used} == {"core", "engine", "plots"}


def test_the_notebooks_mirror_the_package():
    for path in (NBS / "source").rglob("[0-9]*.ipynb"):
        parts = [part.split("_", 1)[1] for part in path.relative_to(NBS / "source").with_suffix("").parts]
        assert re.search(r"default_exp ([\w.]+)", path.read_text("utf-8"))[1] == ".".join(parts)
