"""Run the given notebooks, or all, in fresh kernels, and store small outputs in them."""

import base64
import io
import os
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from tools import notebooks


def execute(path: Path) -> nbformat.NotebookNode:
    """Run a notebook in a fresh kernel of this environment, and return it with its outputs."""
    notebook = nbformat.read(path, 4)
    options = {"record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    options |= {"extra_arguments": ["--log-level=ERROR"]}
    client = NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options)
    return client.execute(env=os.environ | {"TQDM_DISABLE": "1"})


# A warning starts with the kernel's temporary file, and ends with a copy of the line of code that caused it.
_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(  .*\n)?", re.MULTILINE)


def shrink(notebook: nbformat.NotebookNode) -> None:
    """Store pictures with a palette and warnings without paths, and drop widgets, which need their kernel."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            output["text"] = _WARNING.sub(r"\1", output["text"])

        data = output.get("data", {})
        data.pop("application/vnd.jupyter.widget-view+json", None)
        if "image/png" in data:
            image, small = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
            image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
                small, "png", optimize=True
            )
            data["image/png"] = base64.b64encode(small.getvalue()).decode()


if __name__ == "__main__":
    for path in list(map(Path, sys.argv[1:])) or notebooks():
        start, notebook = time.perf_counter(), execute(path)
        shrink(notebook)
        nbformat.write(notebook, path)
        print(f"{path}: {time.perf_counter() - start:.0f} s")
