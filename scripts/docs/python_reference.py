"""The reference of the Python interface, from its docstrings."""

import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

from docstrings import sections, sentence, table

import clbart

GROUPS = {
    "Building matched sets": ["case_crossover", "exposure_terms", "diagnosis_flags"],
    "Fitting and testing": ["fit", "heterogeneity", "stratified", "clogit", "Clogit"],
    "A fitted model": ["Fit", "load"],
    "Whole studies": ["run", "open_run", "Run"],
    "Synthetic data": [
        "simulate_summer_deaths",
        "simulate_heat_waves",
        "simulate_cart",
        "simulate_friedman",
    ],
    "Errors and warnings": ["InputError", "DataWarning", "ConvergenceWarning"],
}


def _with_bases(public: type) -> list[type]:
    """List a class's own bases, in the order in which it names them, and then itself."""
    ours = [base for base in public.__bases__ if base.__module__.startswith("clbart")]
    return list(dict.fromkeys([*(each for base in ours for each in _with_bases(base)), public]))


def entries(name: str) -> Iterator[tuple[str, Any]]:
    """Yield a public function, or a class and then its members, each with its full name."""
    public = getattr(clbart, name)
    yield f"clbart.{name}", public
    bases = _with_bases(public) if inspect.isclass(public) else []
    for member in (member for base in bases for member in vars(base)):
        if not member.startswith("_"):
            yield f"{name}.{member}", getattr(public, member)


def _call(name: str, function: Any) -> str:
    """Write how a function is called, without annotations."""

    def plain(parameter: inspect.Parameter) -> str:
        text = str(parameter.replace(annotation=parameter.empty)).replace("'", '"')
        is_function = inspect.isfunction(parameter.default)
        return f"{parameter.name}=..." if is_function else text

    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    words, kinds = list(map(plain, parameters)), [p.kind for p in parameters]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    call = textwrap.fill(f"{name}({', '.join(words)})", 80, subsequent_indent="    ")
    return f"```python\n{call}\n```"


def _section(section: Any) -> Iterator[str]:
    kind, value = section.kind.value, section.value
    if kind == "text":
        yield value
    elif kind in ("parameters", "attributes"):
        names: dict[str, list[str]] = {}  # Those that mean the same share a row.
        for item in value:
            names.setdefault(sentence(item.description), []).append(f"`{item.name}`")
        rows = ([", ".join(own), meaning] for meaning, own in names.items())
        yield table(["Argument" if kind == "parameters" else "Attribute", "Meaning"], rows)
    elif kind == "returns":
        yield f"*Returns:* {sentence(value[0].description)}"
    elif kind in ("warns", "raises"):
        for item in value:
            yield f"*{kind.title()}* `{item.annotation}` {' '.join(item.description.split())}"
    elif kind == "examples":
        for part, text in value:
            yield f"```pycon\n{text}\n```" if part.value == "examples" else text
    else:
        raise ValueError(f"A docstring has a section of an unknown kind: {kind}.")


def reference() -> str:
    """Describe every public name."""
    blocks = []
    for heading, names in GROUPS.items():
        blocks.append(f"## {heading}")
        for name, public in (entry for each in names for entry in entries(each)):
            blocks.append(f"{'###' if name.startswith('clbart.') else '####'} `{name}`")
            blocks += [_call(name, public)] if inspect.isfunction(public) else []
            blocks += [block for section in sections(public) for block in _section(section)]
    return "\n\n".join(blocks)
