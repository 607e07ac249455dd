"""The site's style sheet."""

import re

from tools import ROOT


def test_only_displayed_formulas_may_scroll():
    # An inline formula is often a fraction of a pixel wider than its box, so it would get a scrollbar of its own.
    style = re.sub(r"/\*.*?\*/", "", (ROOT / "tools/site/static/site.css").read_text("utf-8"), flags=re.DOTALL)
    rules = re.findall(r"([^{}]+)\{([^{}]*)\}", style)
    scrolling = " ".join(selector for selector, body in rules if re.search(r"overflow[-xy]*: *(auto|scroll)", body))
    assert re.findall(r"\w*\.math\b|mjx-container", scrolling) == ["div.math"]
