"""From a YAML file, config groups and command-line overrides to checked settings."""

import dataclasses
import datetime
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast, get_origin, get_type_hints

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from clbart._base.errors import InputError, suggestion
from clbart._base.values import Kind
from clbart._settings.as_typed import read_yaml
from clbart._settings.grid import DATA_AXES
from clbart._settings.groups import Groups, as_study, read_text
from clbart._settings.kinds import kind_of
from clbart._settings.overrides import (
    Tree,
    apply_overrides,
    assign,
    override_key,
    without_empty_sections,
)
from clbart._settings.study import Study

Settings = TypeVar("Settings")


def _literal(value: Any) -> Any:
    """Escape text so that OmegaConf does not take any of it for an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_literal(each) for each in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _places(value: Any, key: str = "") -> Iterator[tuple[Tree, str, str]]:
    """Yield every setting at any depth: its section, its name there, and its dotted key."""
    if isinstance(value, list):
        for each in value:
            yield from _places(each, key)
    elif isinstance(value, dict):
        for name, each in value.items():
            yield value, name, f"{key}{name}"
            yield from _places(each, f"{key}{name}.")


def _check_filled(tree: Tree) -> None:
    for section, name, key in _places(tree):
        if "???" in (section[name] if isinstance(section[name], list) else [section[name]]):
            raise InputError(f"'{key}' is still ???. Give it a value, or remove it.")


def _whole_if_possible(value: Any) -> Any:
    """Turn 10.0 into 10. R hands over, and writes, whole numbers as floats."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if is_whole else value


def _suited(tree: Mapping[str, Any], schema: Any, path: str = "") -> Tree:
    """Check that a schema's sections hold keys, and make integers where it wants them."""
    result, kinds = dict(tree), get_type_hints(schema)
    for key, value in tree.items():
        is_section = dataclasses.is_dataclass(kind := kinds.get(key))
        if (is_section or get_origin(kind) is dict) and not isinstance(value, dict):
            raise InputError(f"'{path}{key}' must hold keys of its own, not {value!r}.")
        if is_section:
            result[key] = _suited(value, kind, f"{path}{key}.")
        elif kind in (int, int | None):
            result[key] = _whole_if_possible(value)
    return result


def _writable(config: DictConfig) -> DictConfig:
    """Let values be merged into a schema, which OmegaConf locks because its classes are frozen."""
    OmegaConf.set_readonly(config, False)
    for section in config.values():
        if isinstance(section, DictConfig):
            _writable(section)
    return config


def to_settings(schema: type[Settings], tree: Mapping[str, Any]) -> Settings:
    """Check plain values against a schema. Nothing in them is interpolated or run."""
    _check_filled(dict(tree))
    defaults = dataclasses.asdict(cast(Any, schema()))
    tree = _suited(without_empty_sections(tree, defaults), schema)
    try:
        merged = OmegaConf.merge(_writable(OmegaConf.structured(schema)), _literal(tree))
        return cast(Settings, OmegaConf.to_object(merged))
    except ConfigKeyError as error:
        known = [field.name for field in dataclasses.fields(cast(Any, error.object_type))]
        hint = suggestion(str(error.key), known)
        raise InputError(f"There is no setting '{error.full_key}'. {hint}") from None
    except OmegaConfBaseException as error:
        raise InputError(f"Setting '{error.full_key}': {str(error).splitlines()[0]}.") from None


def _read_study_file(path: Path) -> Tree:
    content = read_yaml(read_text(path), str(path))
    if not isinstance(content, dict) or all(value is None for value in content.values()):
        raise InputError(f"{path} is not a study file. 'clbart init' writes one to start from.")
    return content


def _resolved(config: DictConfig) -> Any:
    """Return the values of a Hydra program's own config, which only that program can resolve."""
    try:
        return _literal(OmegaConf.to_container(config, resolve=True))
    except OmegaConfBaseException as error:
        raise InputError(f"Setting '{error.full_key}': {str(error).splitlines()[0]}.") from None


def _as_plain(value: Any, in_grid: bool = False) -> Any:
    """Turn settings given in Python into what a study file would hold.

    A grid's numbers stay as they are spelt, since they name the fits.
    """
    if isinstance(value, DictConfig):
        value = _resolved(value)
    if isinstance(value, Mapping):
        return {
            str(_whole_if_possible(key)): _as_plain(each, in_grid or key == "grid")
            for key, each in value.items()
        }
    if value is None or type(value) in (bool, int, float, str):
        return value if in_grid else _whole_if_possible(value)
    if isinstance(value, os.PathLike | datetime.date):
        return str(value)
    if hasattr(value, "columns"):
        raise InputError(
            "A study reads files. Save the table, as Parquet or CSV, and give its path."
        )
    if hasattr(value, "tolist"):
        return _as_plain(value.tolist(), in_grid)
    if isinstance(value, Iterable):
        return [_as_plain(each, in_grid) for each in value]
    return str(value)


def _interpolated(tree: Tree) -> Tree:
    """Replace each ``${key}`` by that setting, and ``${oc.env:NAME}`` by that variable."""
    _check_filled(tree)
    try:
        return cast(Tree, OmegaConf.to_container(OmegaConf.create(tree), resolve=True))
    except OmegaConfBaseException as error:
        raise InputError(
            f"Setting '{error.full_key}': {str(error).splitlines()[0]}. ${{key}} stands for "
            "another setting that is given; write \\${ for the characters themselves."
        ) from None


def _anchored(path: Any, base: Path, is_read: bool) -> Any:
    if isinstance(path, list):
        return [_anchored(each, base, is_read) for each in path]
    if not isinstance(path, str) or "://" in path:
        return path
    path = os.path.expanduser(path)
    if is_read and glob.has_magic(path) and not os.path.exists(base / path):
        base = Path(glob.escape(os.path.abspath(base)))  # The folder's name is no pattern.
    return os.path.abspath(base / path)


def _anchor_paths(tree: Tree, folder: Path, overrides: Sequence[str]) -> None:
    """Make paths absolute: from the working directory if overridden, or else from a folder."""
    given: Tree = {}
    apply_overrides(given, overrides)
    overridden = {key for section, name, key in _places(given) if section[name]}
    for section, name, key in _places(tree):
        if name in ("output", "path") and kind_of(key) is Kind.PATH:
            base = Path.cwd() if key in overridden else folder
            section[name] = _anchored(section[name], base, name == "path")


def load_study(
    source: str | Mapping[str, Any] | None, overrides: Sequence[str], groups: Groups | None = None
) -> Study:
    """Read a study from a file or a mapping or, given neither, the built-in example."""
    own_data = any(override_key(o).split(".")[0] in ("data", "design", "study") for o in overrides)
    path = source if isinstance(source, str) else None
    content = _read_study_file(Path(path)) if path is not None else _as_plain(source or {})
    if source is None and not own_data:
        overrides = ["study=example", *overrides]
    tree, value_overrides = (groups or Groups.beside(path)).compose(as_study(content), overrides)
    tree["output"] = tree.get("output") or _literal(f"runs/{Path(path or 'study').stem}")
    apply_overrides(tree, value_overrides)
    tree = _interpolated(tree)
    _anchor_paths(tree, Path(path).parent if path else Path.cwd(), value_overrides)
    if isinstance(tree.get("confounders"), dict):
        raise InputError("'confounders' is a formula, such as a + b:c. Put it in quotes.")
    study = to_settings(Study, tree)
    for key in ("exposure", "output"):
        if not getattr(study, key):
            raise InputError(f"{path or 'The study'} needs '{key}'. 'clbart init' shows every key.")
    study.check()
    return study


def as_yaml(study: Study) -> str:
    """Write every setting of a study, as a study file that would give the same."""
    return yaml.safe_dump(_literal(dataclasses.asdict(study)), sort_keys=False, allow_unicode=True)


def amend_study(study: Study, overrides: Sequence[str], allowed: Sequence[str]) -> Study:
    """Apply overrides, of the ``allowed`` sections only, to a stored study."""
    for key in map(override_key, overrides):
        if key.split(".")[0] not in allowed and key.split(".")[0] in vars(study):
            raise InputError(
                f"'{key}' cannot be changed by this command, which takes {', '.join(allowed)}. "
                "Change the study file and use 'clbart run'."
            )
    tree = dataclasses.asdict(study)
    chosen, value_overrides = Groups().compose({}, overrides) if overrides else ({}, [])
    for section, values in chosen.items():
        assign(tree, section, values)
    apply_overrides(tree, value_overrides)
    _anchor_paths(tree, Path.cwd(), value_overrides)
    amended = to_settings(Study, tree)
    amended.report.check_moderators(amended.moderators)
    if any(getattr(amended.grid, key) != getattr(study.grid, key) for key in DATA_AXES):
        raise InputError(
            "A grid over a curve, the exposure or the confounders needs the data. Use 'clbart run' "
            "with the study file."
        )
    if amended.terms.named or any(model.prior for model in amended.models()):
        amended.check()  # An older run's formula, which may now be refused, is not even read.
    return amended
