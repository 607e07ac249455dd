"""The package keeps to the map on the contributors' page, and the notebooks mirror it."""

import ast
import graphlib
import itertools
import re

import nbformat

from flmmar.support.old_paths import MOVED
from tools import DIRECTIVE, NBS, ROOT, module_of


def floors():
    """Read the map: each top-level module's height above the ground."""
    page = nbformat.read(NBS / "source" / "index.ipynb", 4).cells[0].source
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


SOURCES = sorted((NBS / "source").glob("**/[0-9]*.ipynb"))


def test_the_notebooks_mirror_the_package():
    for path in SOURCES:
        exported = re.search(r"default_exp ([\w.]+)", path.read_text("utf-8"))[1]
        assert f"flmmar.{exported}".removesuffix(".__init__") == module_of(path)


def test_every_example_has_a_sentence_before_it_and_shows_something():
    bare = []
    for path in SOURCES:
        cells = [cell for cell in nbformat.read(path, 4).cells if "hide" not in DIRECTIVE.findall(cell.source)]
        for before, cell in itertools.pairwise(cells):
            is_example = cell.cell_type == "code" and not DIRECTIVE.search(cell.source)
            if is_example and not (before.cell_type == "markdown" and cell.outputs):
                bare.append((path.name, cell.source[:60]))
    assert bare == []
