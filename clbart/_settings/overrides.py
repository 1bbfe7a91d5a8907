"""Settings given on the command line, in Hydra's grammar."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Override, QuotedString, RangeSweep
from hydra.errors import HydraException

from clbart._base import limits
from clbart._base.errors import InputError
from clbart._base.values import Kind
from clbart._settings.as_typed import read_yaml, scalar
from clbart._settings.grid import ALTERNATIVES
from clbart._settings.kinds import kind_of

Tree = dict[str, Any]

_CURVE_AXIS = r"exposure\.[^.]+\.(lag|knots|lag_knots)"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return value.text if isinstance(value, QuotedString) else value


def _section(tree: Tree, key: str) -> tuple[Tree, str]:
    *sections, last = key.split(".", 1 if key.startswith("labels.") else -1)  # as in PM2.5
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    return tree, last


def place(tree: Tree, key: str, value: Any) -> None:
    """Replace the value under a dotted key."""
    section, last = _section(tree, key)
    section[last] = value


def assign(tree: Tree, key: str, value: Any) -> None:
    """Set the value under a dotted key; a mapping is merged into one that is there."""
    section, last = _section(tree, key)
    if isinstance(value, dict) and isinstance(section.get(last), dict):
        value = section[last] | value
    section[last] = value


def without_empty_sections(tree: Mapping[str, Any], defaults: Mapping[str, Any]) -> Tree:
    """Read ``grid:`` with nothing under it as no setting at all."""
    kept = {}
    for key, value in tree.items():
        if isinstance(defaults.get(key), dict) and isinstance(value, dict):
            kept[key] = without_empty_sections(value, defaults[key])
        elif value is not None or not isinstance(defaults.get(key), dict | list):
            kept[key] = value
    return kept


def _set_model(tree: Tree, name: str, values: list[Any]) -> None:
    """Let a model setting from the command line replace the file's axis of the same name."""
    grid = tree["grid"] if isinstance(tree.get("grid"), dict) else {}
    if name in ("base", "power") and grid.get("tree_prior"):
        raise InputError(f"grid.tree_prior sets model.{name}. Put grid.tree_prior=null before it.")
    if len(values) > 1:
        assign(tree, f"grid.{name}", values)
    else:
        grid.pop(name, None)
        assign(tree, f"model.{name}", values[0])


def override_key(override: str) -> str:
    """Return the key that an override sets."""
    return override.partition("=")[0].lstrip("+~").strip()


def is_axis(key: str) -> bool:
    """Say whether several values of a setting are an axis of the grid."""
    return key.startswith(("model.", "grid.")) or bool(re.fullmatch(_CURVE_AXIS, key))


def parse(text: str) -> Override:
    """Read an override by Hydra's grammar."""
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException:
        raise InputError(
            f"Cannot read the override '{text}'. Write key=value, such as sampler.draws=2000 "
            "or 'moderators=[AGE,CKD]'."
        ) from None


def sweep_of(text: str) -> list[Any]:
    """List the values of an override that is a sweep."""
    sweep = (override := parse(text)).value()
    if not isinstance(sweep, ChoiceSweep | RangeSweep):
        raise InputError(f"'{text}' is not a list of values. Write them as 10,25,50.")
    if isinstance(sweep, RangeSweep):
        span = (sweep.stop or 0) - (sweep.start or 0)
        if not 0 < (span if sweep.step > 0 else -span) <= limits.CHAINS * abs(sweep.step):
            raise InputError(
                f"'{text}' must make from 1 to {limits.CHAINS:,} values, the limit on chains. "
                "Write range(start,stop,step), or a few values such as 10,25,50."
            )
    return list(map(_plain, override.sweep_iterator()))


def _spaced(typed: str) -> str:
    """Respell Hydra's ``{key:value}`` as YAML's ``{key: value}``."""
    pieces = r"""'[^']*'|"[^"]*"|\$\{[^}]*\}|\([^()]*\)|([{,][\w\s.+/-]+:)"""
    return re.sub(pieces, lambda m: f"{m[0]} " if m[1] and "{" in typed else m[0], typed)


def _values(text: str) -> list[Any]:
    """Return the value that an override gives, or the values of a sweep."""
    key, typed = override_key(text), text.partition("=")[2]
    kind = kind_of(key)
    if re.match(r"\[|\{\s*\w+\s*:", typed) and "\\" not in typed:
        with contextlib.suppress(InputError):  # What is not YAML may still be in Hydra's grammar.
            return [read_yaml(_spaced(typed), text, key)]
    elif kind in (Kind.TEXT, Kind.PATH) and typed not in ("", "null") and typed[0] not in "'\"[":
        return [typed]
    if kind is Kind.NAMES and re.fullmatch(r"[\w.]+(,[\w.]+)*", typed):
        words = [scalar(word, key) for word in typed.split(",")]
        return words if len(words) == 1 else [words]
    if not (override := parse(text)).is_sweep_override():
        return [_plain(override.value())]
    if kind in (Kind.NAMES, Kind.AXES):
        return [sweep_of(text)]
    if not is_axis(key):
        raise InputError(
            f"Only model settings can take several values, and a curve's lags; '{key}' is neither. "
            "To make a run for each value, add --multirun."
        )
    return sweep_of(text)


def apply_overrides(tree: Tree, overrides: Sequence[str]) -> None:
    """Apply Hydra overrides of values. A sweep over a model setting becomes an axis of the grid."""
    for text in overrides:
        key = override_key(text)
        if text.startswith("~"):
            assign(tree, key, None)
        elif key.startswith("model."):
            _set_model(tree, key.removeprefix("model."), _values(text))
        elif len(values := _values(text)) > 1:
            _, curve, name = key.split(".")
            assign(tree, f"grid.{name}", {curve: values})
        else:
            assign(tree, key, *values)
            if key in ALTERNATIVES and isinstance(tree.get("grid"), dict):
                tree["grid"].pop(key, None)  # It replaces the file's axis, as a model setting does.
