"""The package keeps to the map on the contributors' page, and the notebooks mirror it."""

import ast
import graphlib
import itertools
import re
from collections import Counter

import nbformat

from flmmar.support.old_paths import MOVED
from tools import DIRECTIVE, NBS, ROOT, module_of


def floors():
    """Read the map: each folder's or module's height above the ground."""
    page = nbformat.read(NBS / "source" / "index.ipynb", 4).cells[0].source
    rows = re.findall(r"^\| (\[`.*?) \|", page.split("## Module map")[1].split("\n## ")[0], re.MULTILINE)
    return {
        path.strip("/").replace("/", "."): height
        for height, row in enumerate(reversed(rows))
        for path in re.findall(r"`(.*?)`", row)
    }


def place_of(module):
    """Return the entry of the map that holds a module."""
    return ".".join(module.split(".")[: 2 if module.startswith(("io.", "core.")) else 1])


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
    assert {place_of(module) for module in graph} == {*floor, "io", "core"}
    assert "engine.bootstrap" in graph["linearity"] and list(graphlib.TopologicalSorter(graph).static_order())
    pairs = [(one, other) for one in graph for other in graph[one]]
    assert [pair for pair in pairs if pair[1] not in graph] == []  # an old path
    steps = {(place_of(one), place_of(other)) for one, other in pairs}
    assert [(one, other) for one, other in steps if one != other and floor[other] >= floor[one]] == []


def test_no_folder_is_crowded_and_every_module_says_what_it_is_for():
    modules = [path for path in (ROOT / "flmmar").rglob("*.py") if path.name != "_modidx.py"]
    assert max(Counter(path.parent for path in modules if path.stem != "__init__").values()) <= 15
    assert [path for path in modules if not ast.get_docstring(ast.parse(path.read_text("utf-8")))] == []


def test_the_engine_knows_no_concrete_part():
    used = {other for one, others in imports().items() if one.startswith(("engine", "plots")) for other in others}
    assert {name.split(".")[0] for name in used} == {"support", "core", "engine", "plots"}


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
