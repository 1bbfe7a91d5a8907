"""YAML in which a value is what was typed.

Left to itself, YAML reads ``NO`` as false, ``010`` as 8 and ``1:2`` as 62, drops a leading ``!``,
and splits ``[ns(x, 4), y]`` inside the parentheses.
"""

import itertools
import re
from typing import Any

import yaml

from clbart._base.errors import InputError
from clbart._base.values import Kind
from clbart._settings.kinds import kind_of

_WHOLE = r"[-+]?[0-9]+(_[0-9]+)*"
_DECIMAL = rf"({_WHOLE}\.?[0-9]*|[-+]?\.[0-9]+)([eE][-+]?[0-9]+)?"
_PIECE = re.compile(r"""(?<![\w)])(?:'[^'\n]*'|"[^"\n]*")|`[^`\n]*`|\s#|.""", re.DOTALL)
_PLAIN, _MERGE = "!plain", "tag:yaml.org,2002:merge"
_MOST_VALUES = 200_000  # Aliases of aliases can make a short file stand for billions.


def scalar(text: str, key: str) -> Any:
    """Read an unquoted value. Among names and codes, a number keeps its spelling."""
    value: Any = text
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if text in ("true", "True", "TRUE", "false", "False", "FALSE"):
        value = text.lower() == "true"
    elif re.fullmatch(_DECIMAL, text) and len(text) < 400:
        value = int(text) if re.fullmatch(_WHOLE, text) else float(text)
    respelled = kind_of(key) in (Kind.NAMES, Kind.TEXT) and str(value) != text
    return text if respelled or kind_of(key) is Kind.PATH else value


def _end_of_item(source: str, start: int) -> int | None:
    """Find where an item of a list in brackets ends, past any brackets and quotes of its own."""
    depth = 0
    for piece in _PIECE.finditer(source, start):
        if depth == 0 and (piece[0] in (",", "]", "}") or piece[0][1:] == "#"):
            return piece.start()
        if depth == 0 and re.match(r":\s", source[piece.start() : piece.end() + 1]):
            return piece.start()
        depth += (piece[0] in ("(", "[", "{")) - (piece[0] in (")", "]", "}"))
        if depth < 0:
            break
    return None


def split_items(typed: str) -> list[str]:
    """Divide text at the commas that are in no brackets or quotes."""
    ends = [-1]
    while (end := _end_of_item(typed, ends[-1] + 1)) is not None and typed[end] == ",":
        ends.append(end)
    return [
        typed[start + 1 : end].strip() for start, end in itertools.pairwise([*ends, len(typed)])
    ]


class _Loader(yaml.SafeLoader):
    """Builds plain values, knowing which setting each is for."""

    values = 0

    def scan_plain(self) -> yaml.ScalarToken:
        """Read unquoted text, which a comma does not end while it has a bracket or quote open."""
        start, token = self.pointer, super().scan_plain()
        if self.flow_level and (re.search(r"[('\"`]", token.value) or self.peek() in "[{?"):
            end = _end_of_item(self.buffer, start)
            if end is not None and end > self.pointer:
                self.forward(end - self.pointer)
                token.value = re.sub(r"\s*\n\s*", " ", self.buffer[start:end].strip())
        return token

    def scan_tag(self) -> yaml.TagToken:
        """Refuse a negation, which YAML would take for a tag."""
        token = super().scan_tag()
        if token.value[0] != "!!":
            raise yaml.MarkedYAMLError(None, None, "YAML would drop the !", token.start_mark)
        return token

    def resolve(self, kind: type[yaml.Node], value: Any, implicit: Any) -> Any:
        """Leave the meaning of unquoted text until its key is known."""
        if kind is yaml.ScalarNode and implicit[0] and value != "<<":
            return _PLAIN
        return super().resolve(kind, value, implicit)

    def build(self, node: yaml.Node, key: str) -> Any:
        """Return the value of a node."""
        self.values += 1
        if self.values > _MOST_VALUES:
            raise InputError(f"it holds more values than the limit, {_MOST_VALUES:,}")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, key) for item in node.value]
        if not isinstance(node, yaml.MappingNode):
            return scalar(node.value, key) if node.tag == _PLAIN else self.construct_object(node)
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name, value in node.value:
            where = f"line {name.start_mark.line + 1}"
            if not isinstance(name, yaml.ScalarNode):
                raise InputError(f"{where} has brackets where a key is needed")
            if name.value in own:
                raise InputError(f"{where} repeats the key '{name.value}'. Keep one, or join them")
            if name.tag != _MERGE:
                own[name.value] = self.build(value, f"{key}.{name.value}".lstrip("."))
                continue
            for each in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                merged = dict(self.build(each, key)) | merged
        return merged | own


def read_yaml(text: str, source: str, key: str = "") -> Any:
    """Read a study file or, given its key, the value of one setting."""
    try:
        loader = _Loader(text)
        node = loader.get_single_node()
        return None if node is None else loader.build(node, key)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = text.split("\n")[mark.line :][:1] if mark else []
        where = f" in line {mark.line + 1} ({line[0].strip()[:80]})" if mark and line else ""
        if "\xa0" in text:
            where += ", perhaps for its non-breaking spaces, which pasting brings"
        raise InputError(
            f"{source} is not valid YAML{where}: {error.problem}. Indent with spaces and close "
            "every bracket. Put quotes around a whole value that has ': ' in it, or begins with a "
            "quote or one of ! ` % & * [ {. A path with \\ needs 'single quotes'."
        ) from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply, or refers to itself.") from None
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"Cannot read {source}: {' '.join(str(error).split())}.") from None
