"""Build the static site into site/, and fail on any warning, broken link or leaked directive."""

import json
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup

import flmmar
from tools import NBS, ROOT, notebooks
from tools.markdown import render

BUILD, SITE = ROOT / "build" / "site", ROOT / "site"
PAGES = BUILD / "pages"
SECTIONS = ("tutorials", "guide", "studies", "course")


def add_from_npm(name: str, version: str, wanted: str) -> None:
    """Copy some files of an npm package into the site, so that it needs no network."""
    archive = BUILD / f"{name}-{version}.tgz"
    if not archive.exists():
        if not (npm := shutil.which("npm")):
            sys.exit(f"Building the site needs npm, to get {name}.")
        subprocess.run([npm, "pack", "--silent", f"{name}@{version}"], cwd=BUILD, check=True)
    with tarfile.open(archive) as package:
        for member in package:
            found = re.fullmatch(rf"package/(?:dist/)?(LICENSE|{wanted})", member.name)
            if found and (content := package.extractfile(member)):
                write(f"{name}/{found[1]}", content.read())


def write(name: str | Path, content: bytes) -> None:
    """Write one file among the pages."""
    (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
    (PAGES / name).write_bytes(content)


def add_notebooks() -> None:
    """Turn every notebook into a page."""
    for path in notebooks():
        (text, images), name = render(path), path.relative_to(NBS)
        write(name.with_suffix(".md"), re.sub(r"\.ipynb(?=[)#])", ".md", text).encode())
        for image, content in images.items():
            write(name.parent / image, content)


def add_reference() -> list[str]:
    """Write the API reference from the docstrings, and return its pages."""
    from flmmar.core import abilities, contracts, sample
    from flmmar.estimators import base, stages
    from flmmar.missingness import MissingnessResult
    from flmmar.statistics import adaptive, pcvm, projections
    from flmmar.teaching import explorer

    def members(module: Any, without: tuple[str, ...] = ()) -> list[Any]:
        found = [getattr(module, name) for name in module.__all__ if name not in without]
        return [one for one in found if callable(one)]

    top = members(flmmar, without=("hookimpl",))
    groups = {
        "Testing": [one for one in top if re.search("linearity|engine|messages|missingness|angles", one.__module__)]
        + [MissingnessResult],
        "Estimators": [one for one in top if "estimators." in one.__module__] + [base.FunctionalRegressor],
        "Statistics": [pcvm.PCvM, pcvm.SampledPCvM, projections.RandomProjections, *members(adaptive)],
        "Diagnosis": [flmmar.diagnose, flmmar.Diagnosis, *members(flmmar.remedies)],
        "Data": [one for one in top if re.search(r"\.io\.|preprocessing", one.__module__)] + members(flmmar.datasets),
        "Plots": [*members(flmmar.plots, without=("axes", "plain")), explorer.explore],
        "Simulation": members(flmmar.simulation),
        "Plugins": [one for one in top if "plugins" in one.__module__]
        + members(flmmar.testing)
        + [
            contracts.Context,
            contracts.Guard,
            contracts.Departure,
            sample.Sample,
            stages.Selection,
            *members(abilities),
        ],
    }
    for title, items in groups.items():
        items.sort(key=lambda one: (isinstance(one, type), one is not flmmar.linearity_test))
        entries = "".join(f"::: {one.__module__}.{one.__name__}\n\n" for one in items)
        write(f"api/{title.lower()}.md", f"# {title}\n\n{entries}".encode())
    return [f"api/{title.lower()}.md" for title in groups]


def pages_in(folder: Path) -> list[Any]:
    """List a folder's pages in order, with a section for each folder of pages inside it."""
    return [
        {path.name[3:]: pages_in(path)} if path.is_dir() else path.relative_to(PAGES).as_posix()
        for path in sorted(folder.iterdir())
        if path.suffix == ".md" or any(path.glob("*.md"))
    ]


def site_problems() -> list[str]:
    """Look through the built pages for broken links, outside resources and nbdev directives."""
    soups = {
        path: BeautifulSoup(path.read_text("utf-8"), "html.parser")
        for path in SITE.rglob("*.html")
        if path.name != "404.html"
    }
    anchors, found = {path: {tag["id"] for tag in soup.select("[id]")} for path, soup in soups.items()}, []
    for path, soup in soups.items():
        if re.search(r"^#\|", "\n".join(block.get_text() for block in soup.select("pre")), re.MULTILINE):
            found.append(f"{path}: an nbdev directive is showing")
        for tag in soup.select("[href], [src]"):
            link = urlsplit(str(tag.get("href") or tag.get("src")))
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            if link.scheme or link.netloc:
                if tag.name != "a":
                    found.append(f"{path}: loads {link.geturl()} from the network")
            elif not target.exists() or (link.fragment and link.fragment not in anchors.get(target, ())):
                found.append(f"{path}: broken link {link.geturl()}")
    return found


def main() -> None:
    """Build the site."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "tools" / "site", PAGES, ignore=shutil.ignore_patterns("*.yml"))
    add_from_npm("katex", "0.16.22", r"katex\.min\.(?:js|css)|fonts/[\w-]+\.woff2")
    add_from_npm("iframe-worker", "1.0.4", r"shim/index\.js")  # lets search work in pages opened from disk
    add_notebooks()
    navigation = [{"Home": "index.md"}, *({name.capitalize(): pages_in(PAGES / name)} for name in SECTIONS)]
    navigation += [{"API reference": add_reference()}, {"Source": pages_in(PAGES / "source")}]
    settings = {"INHERIT": "../../tools/site/mkdocs.yml", "docs_dir": "pages", "site_dir": str(SITE), "nav": navigation}
    (BUILD / "mkdocs.yml").write_text(json.dumps(settings))
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-f", BUILD / "mkdocs.yml"], check=True)
    sys.exit("\n".join(site_problems()) or None)


if __name__ == "__main__":
    main()
