"""Reading Google-style docstrings, and writing Markdown tables."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import griffe


def sections(documented: object) -> list[Any]:
    """Parse an object's docstring."""
    # The parser takes what comes before a colon for the result's type, so it is given one.
    text = (inspect.getdoc(documented) or "").replace("Returns:\n    ", "Returns:\n    object: ")
    options = {"returns_multiple_items": False, "returns_named_value": False, "warnings": False}
    return list(griffe.Docstring(text).parse("google", **options))


def described(documented: object, kind: str) -> dict[str, str]:
    """Return the descriptions of its "parameters" or its "attributes", by name."""
    found = (
        item for each in sections(documented) if each.kind.value == kind for item in each.value
    )
    return {item.name: item.description for item in found}


def sentence(text: str) -> str:
    """Put a description on one line, with a capital letter."""
    text = " ".join(text.split())
    return text[:1].upper() + text[1:]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Write a table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([cell.replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
