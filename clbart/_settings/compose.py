"""From a YAML file, config groups and command-line overrides to checked settings."""

import codecs
import dataclasses
import datetime
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, cast, get_origin, get_type_hints

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from clbart._base.errors import InputError, suggestion
from clbart._base.values import Kind
from clbart._settings.as_typed import read_yaml
from clbart._settings.exposure import GRID_KEYS
from clbart._settings.kinds import kind_of
from clbart._settings.overrides import Tree, apply_overrides, assign, override_key, place
from clbart._settings.study import Study

Settings = TypeVar("Settings")

_LARGEST_FILE = 2_000_000  # bytes; a larger one is data, given by mistake


def _group_options() -> dict[str, list[str]]:
    folders = (each for each in resources.files("clbart.conf").iterdir() if each.is_dir())
    options = {
        folder.name: [f.name[:-5] for f in folder.iterdir() if f.name.endswith(".yaml")]
        for folder in folders
    }
    return {group: sorted(names) for group, names in options.items() if names}


def _literal(value: Any) -> Any:
    """Escape text so that OmegaConf does not take any of it for an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_literal(each) for each in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _without_empty_sections(tree: Mapping[str, Any], defaults: Mapping[str, Any]) -> Tree:
    """Read ``grid:`` with nothing under it as no setting at all."""
    kept = {}
    for key, value in tree.items():
        if isinstance(defaults.get(key), dict) and isinstance(value, dict):
            kept[key] = _without_empty_sections(value, defaults[key])
        elif value is not None or not isinstance(defaults.get(key), dict | list):
            kept[key] = value
    return kept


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
    tree = _suited(_without_empty_sections(tree, defaults), schema)
    try:
        merged = OmegaConf.merge(_writable(OmegaConf.structured(schema)), _literal(tree))
        return cast(Settings, OmegaConf.to_object(merged))
    except ConfigKeyError as error:
        known = [field.name for field in dataclasses.fields(cast(Any, error.object_type))]
        hint = suggestion(str(error.key), known)
        raise InputError(f"There is no setting '{error.full_key}'. {hint}") from None
    except OmegaConfBaseException as error:
        raise InputError(f"Setting '{error.full_key}': {str(error).splitlines()[0]}.") from None


def _is_group_choice(override: str) -> bool:
    group, choice = override_key(override), override.partition("=")[2]
    options = _group_options().get(group)
    if options is None or override.startswith("~") or choice in ("", "null") or choice[0] == "{":
        return False
    if choice not in options:
        raise InputError(f"There is no {group} config '{choice}'. {suggestion(choice, options)}")
    return True


def compose_tree(root: str, content: Tree, overrides: Sequence[str]) -> tuple[Tree, list[str]]:
    """Compose a root config of ``conf/`` with a file's content and the chosen config groups.

    Returns the result, and the overrides that are of values rather than of groups.
    """
    groups = [f"{override_key(o)}={o.partition('=')[2]}" for o in overrides if _is_group_choice(o)]
    try:
        ConfigStore.instance().store(group="file", name="given", node=content, package="_global_")
        with initialize_config_module("clbart.conf", version_base="1.3"):
            composed = OmegaConf.to_container(compose(root, groups))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"Cannot compose the settings: {str(error).splitlines()[0]}") from None
    return cast(Tree, composed), [each for each in overrides if not _is_group_choice(each)]


def _read_study_file(path: Path) -> Tree:
    try:
        with path.open("rb") as file:
            stored = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"Cannot open the study file {path}: {error.strerror}. 'clbart init' writes one."
        ) from None
    content = None
    if len(stored) <= _LARGEST_FILE:
        wide = stored.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            content = read_yaml(stored.decode("utf-16" if wide else "utf-8-sig"), str(path))
        except UnicodeDecodeError as error:
            line = stored.count(b"\n", 0, error.start) + 1
            raise InputError(f"Line {line} of {path} is not in UTF-8. Save it as UTF-8.") from None
    if not isinstance(content, dict) or all(value is None for value in content.values()):
        raise InputError(f"{path} is not a study file. 'clbart init' writes one to start from.")
    return content


def _as_plain(value: Any, in_grid: bool = False) -> Any:
    """Turn settings given in Python into what a study file would hold.

    A grid's numbers stay as they are spelt, since they name the fits.
    """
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


def load_study(source: str | Mapping[str, Any] | None, overrides: Sequence[str]) -> Study:
    """Read a study from a file or a mapping or, given neither, the built-in example."""
    own_data = any(override_key(o).split(".")[0] in ("data", "design", "study") for o in overrides)
    content: Tree = {}
    path = source if isinstance(source, str) else None
    if source is not None:
        content = _read_study_file(Path(source)) if isinstance(source, str) else _as_plain(source)
        for key in [key for key in content if "." in key]:  # Such a line can be pasted anywhere.
            place(content, key, content.pop(key))
        content = _without_empty_sections(content, dataclasses.asdict(Study()))
    elif not own_data:
        overrides = ["study=example", *overrides]
    tree, value_overrides = compose_tree("run", content, overrides)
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


def amend_study(study: Study, overrides: Sequence[str], allowed: Sequence[str]) -> Study:
    """Apply overrides, of the ``allowed`` sections only, to a stored study."""
    for key in map(override_key, overrides):
        if key.split(".")[0] not in allowed and key.split(".")[0] in vars(study):
            raise InputError(
                f"'{key}' cannot be changed by this command, which takes {', '.join(allowed)}. "
                "Change the study file and use 'clbart run'."
            )
    tree = dataclasses.asdict(study)
    chosen, value_overrides = compose_tree("run", {}, overrides) if overrides else ({}, [])
    for section, values in chosen.items():
        assign(tree, section, values)
    apply_overrides(tree, value_overrides)
    _anchor_paths(tree, Path.cwd(), value_overrides)
    amended = to_settings(Study, tree)
    amended.report.check_moderators(amended.moderators)
    if any(getattr(amended.grid, key) != getattr(study.grid, key) for key in GRID_KEYS):
        raise InputError(
            "A grid over a curve needs the data. Use 'clbart run' with the study file."
        )
    if amended.terms.named or any(model.prior for model in amended.models()):
        amended.check()  # An older run's formula, which may now be refused, is not even read.
    return amended
