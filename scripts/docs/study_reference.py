"""The reference of the commands and of a study file's keys, from the code that reads them."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

from docstrings import described, sections, sentence, table

from clbart._cli.main import COMMANDS
from clbart._design.crossover.terms import KINDS
from clbart._files.file import File
from clbart._settings.exposure import CURVE_KEYS
from clbart._settings.inputs import ExposureFile
from clbart._settings.study import Study

_HEADER = ["Key", "Default", "Meaning"]


def commands() -> str:
    """Describe each command."""
    rows = (
        [f"`clbart {name} {usage}`", f"{sentence(text)}."]
        for name, (usage, text) in COMMANDS.items()
    )
    return table(["Command", "What it does"], rows)


def _default(value: Any) -> str:
    if value is None or value is dataclasses.MISSING:
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{str(value).lower()}`"


def _subsections(schema: Any) -> dict[str, Any]:
    """Find the keys that hold keys of their own. The exposures may be one file or a list."""
    found = {
        field.name: ExposureFile if field.name == "exposures" else field.default_factory
        for field in dataclasses.fields(schema)
    }
    return {name: inner for name, inner in found.items() if dataclasses.is_dataclass(inner)}


def _rows(schema: Any, prefix: str) -> Iterator[list[str]]:
    """Describe a section's own keys. Those that every file has are described once, apart."""
    meanings: dict[str, str] = {}
    for base in schema.__mro__:
        meanings |= described(base, "attributes")
    of_any_file = described(File, "attributes") if File in schema.__mro__[1:] else {}
    for field in (f for f in dataclasses.fields(schema) if f.name not in of_any_file):
        key = f"`{prefix}{field.name}`"
        if field.name in _subsections(schema):
            key = f"[{key}](#{prefix.replace('.', '')}{field.name})"
        yield [key, _default(field.default), sentence(meanings[field.name])]


def _section(schema: Any, key: str) -> Iterator[str]:
    yield f"{'#' * (2 + key.count('.'))} `{key}`"
    yield sections(schema)[0].value
    if issubclass(schema, File):
        yield "It takes `path` and the other [keys of a file](#keys-of-a-file), and these:"
    yield table(_HEADER, _rows(schema, f"{key}."))
    for name, inner in _subsections(schema).items():
        yield from _section(inner, f"{key}.{name}")
    if key == "design":
        yield "### `design.terms`"
        yield "Each is computed within an area and by calendar date, and may use an earlier one."
        yield table(["Form, with its defaults", "Meaning"], map(_derived_column, KINDS))


def _derived_column(kind: str) -> list[str]:
    _, subject, *options = inspect.signature(KINDS[kind]).parameters.values()
    form = [f"{kind}: {subject.name.upper()}"]
    form += [f"{each.name}: {'null' if each.default is None else each.default}" for each in options]
    return [f"`{{{', '.join(form)}}}`", sentence(inspect.getdoc(KINDS[kind]) or "")]


def keys() -> str:
    """Describe every key."""
    blocks = ["## The top level", sections(Study)[0].value, table(_HEADER, _rows(Study, ""))]
    blocks += ["## A curve", "A distributed lag non-linear model, under a name in `exposure`."]
    blocks.append(table(["Key", "Meaning"], ([f"`{k}`", text] for k, text in CURVE_KEYS.items())))
    for name, schema in _subsections(Study).items():
        blocks += _section(schema, name)
    blocks += ["## Keys of a file", sections(File)[0].value, table(_HEADER, _rows(File, ""))]
    return "\n\n".join(blocks)
