"""Render a notebook, with its stored outputs, as Markdown."""

import re
from pathlib import Path

import nbformat
from nbconvert import MarkdownExporter

DIRECTIVE = re.compile(r"^#\|.*\n?", re.MULTILINE)


def render(path: Path) -> tuple[str, dict[str, bytes]]:
    """Return the Markdown, without hidden cells and nbdev directives, and its images by relative path."""
    notebook, shown = nbformat.read(path, 4), []
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            if re.search(r"^#\| *hide", cell.source, re.MULTILINE):
                continue
            if re.search(r"^#\| *echo: false", cell.source, re.MULTILINE):
                cell.metadata["transient"] = {"remove_source": True}
            cell.source = DIRECTIVE.sub("", cell.source).strip()
        if cell.source:
            shown.append(cell)
    notebook.cells = shown
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": f"{path.stem}_files"})
    text = re.sub(r"<style scoped>.*?</style>", "", text, flags=re.DOTALL).replace(' border="1" class="dataframe"', "")
    text = re.sub(r"\n *\n( *\n)+(?![@a-z_A-Z])|\n {4}\n", "\n\n", text).replace(
        "![png]", "![Output of the code above]"
    )
    return text.strip() + "\n", resources["outputs"]
