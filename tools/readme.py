"""Write README.md, and its pictures, from nbs/index.ipynb."""

import re

from tools import NBS, ROOT
from tools.markdown import render


def readme_files() -> dict[str, bytes]:
    """Return the content that each generated file should have, by path from the project's root."""
    text, images = render(NBS / "index.ipynb")
    text = re.sub(r"\]\((?!https?:|#)", "](nbs/", text)
    return {"README.md": text.encode()} | {f"nbs/{name}": image for name, image in images.items()}


if __name__ == "__main__":
    for name, content in readme_files().items():
        (ROOT / name).parent.mkdir(exist_ok=True)
        (ROOT / name).write_bytes(content)
