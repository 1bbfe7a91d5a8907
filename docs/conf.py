"""Sphinx's settings. The pages are plain Markdown, and the menu is made from the index's tables."""

import re

from sphinx.application import Sphinx

project, copyright = "clbart", "The clbart developers"
extensions = ["myst_parser"]
myst_heading_anchors = 4
html_theme, html_title = "furo", "clbart"
html_copy_source = False
smartquotes = False  # It would turn the dashes of --overwrite into one.


def _add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """Give each section of the index a hidden list of the pages that begin its table's rows."""
    for section in source[0].split("\n## ")[1:] if page == "index" else ():
        pages = "\n".join(re.findall(r"(?m)^\| \[[^\]]*\]\((\S+)\.md\)", section))
        caption = section.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app: Sphinx) -> None:
    """Register that with Sphinx."""
    app.connect("source-read", _add_menu)
