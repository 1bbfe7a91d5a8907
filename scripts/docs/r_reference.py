"""The reference of the R package, from the comments that its help pages are made from."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from docstrings import sentence, table

_FILES = {
    "install.R": "Installing the command",
    "study.R": "Describing a study",
    "run.R": "Running it",
    "results.R": "Reading the results",
}
_DOCUMENTED = re.compile(r"((?:^#'.*\n)+)([\w.]+) <- function(\((?s:.*?)\)) \{", re.MULTILINE)


def _function(comment: str, name: str, arguments: str) -> Iterator[str]:
    comment = re.sub(r"(?m)^#' ?", "", comment).replace("plot.clbart_run", "plot")
    prose, *tags = re.split(r"(?m)^@", re.sub(r"\[([\w.]+\(\))\]", r"`\1`", comment))
    title, _, description = prose.strip().partition("\n\n")
    name, tagged = name.removesuffix(".clbart_run"), [re.split(r"\s", t, maxsplit=1) for t in tags]
    yield from (f"### `{name}()`", f"```r\n{name}{arguments}\n```", f"{title}.", description)
    rows = [text.split(" ", 1) for tag, text in tagged if tag == "param"]
    if rows:
        yield table(["Argument", "Meaning"], ([f"`{n}`", sentence(text)] for n, text in rows))
    for tag, text in tagged:
        if tag == "return":
            yield f"*Returns:* {sentence(text)}"
        elif tag == "examples":
            code = re.sub(r"(?s)^\\dontrun\{\n(.*)\}\s*$", r"\1", text)
            yield f"```r\n{textwrap.dedent(code).strip()}\n```"


def reference(folder: Path) -> str:
    """Describe every function that has a help page."""
    blocks = []
    for file, heading in _FILES.items():
        blocks.append(f"## {heading}")
        for found in _DOCUMENTED.finditer((folder / file).read_text(encoding="utf-8")):
            blocks += filter(None, _function(*found.groups())) if "@return" in found[1] else []
    return "\n\n".join(blocks)
