"""From a YAML file, config groups and command-line overrides to checked settings."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, cast

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from clbart._errors import InputError, suggestion
from clbart._study.schema import Study

Settings = TypeVar("Settings")
Tree = dict[str, Any]

_TEXT_KEYS = r"title|exposure|confounders|output|cluster\.address|subgroups\.where\..+|.*\.path"
"""Overrides whose value is taken as typed: formulas and paths are not in Hydra's grammar."""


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


def _check_sections(tree: Mapping[str, Any], defaults: Mapping[str, Any], path: str = "") -> None:
    for key, value in tree.items():
        if isinstance(defaults.get(key), dict):
            if not isinstance(value, dict):
                raise InputError(f"'{path}{key}' must hold keys of its own, not {value!r}.")
            _check_sections(value, defaults[key], f"{path}{key}.")


def to_settings(schema: type[Settings], tree: Mapping[str, Any]) -> Settings:
    """Check plain values against a schema. Nothing in them is interpolated or run."""
    defaults = dataclasses.asdict(cast(Any, schema()))
    tree = _without_empty_sections(tree, defaults)
    _check_sections(tree, defaults)
    try:
        merged = OmegaConf.merge(OmegaConf.structured(schema), _literal(tree))
        return cast(Settings, OmegaConf.to_object(merged))
    except ConfigKeyError as error:
        known = [field.name for field in dataclasses.fields(cast(Any, error.object_type))]
        hint = suggestion(str(error.key), known)
        raise InputError(f"There is no setting '{error.full_key}'. {hint}") from None
    except OmegaConfBaseException as error:
        raise InputError(f"Setting '{error.full_key}': {str(error).splitlines()[0]}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return value.text if isinstance(value, QuotedString) else value


def _assign(tree: Tree, key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    if isinstance(value, dict) and isinstance(tree.get(last), dict):
        value = tree[last] | value
    tree[last] = value


def _set_model(tree: Tree, name: str, values: list[Any]) -> None:
    """Let a model setting from the command line replace the file's axis of the same name."""
    grid = tree["grid"] if isinstance(tree.get("grid"), dict) else {}
    if name in ("base", "power") and grid.get("tree_prior"):
        raise InputError(f"grid.tree_prior sets model.{name}. Put grid.tree_prior=null before it.")
    if len(values) > 1:
        _assign(tree, f"grid.{name}", values)
    else:
        grid.pop(name, None)
        _assign(tree, f"model.{name}", values[0])


def override_key(override: str) -> str:
    """Return the key that an override sets."""
    return override.partition("=")[0].lstrip("+~").strip()


def apply_overrides(tree: Tree, overrides: Sequence[str]) -> None:
    """Apply Hydra overrides of values. A sweep over a model setting becomes an axis of the grid."""
    parser = OverridesParser.create()
    for text in overrides:
        key, typed = override_key(text), text.partition("=")[2]
        if re.fullmatch(_TEXT_KEYS, key) and typed not in ("", "null") and typed[0] not in "'\"[":
            _assign(tree, key, typed)
            continue
        try:
            override = parser.parse_override(text)
        except HydraException:
            raise InputError(
                f"Cannot read the override '{text}'. Write key=value, such as sampler.draws=2000 "
                "or 'moderators=[AGE,CKD]'."
            ) from None
        if override.is_delete():
            _assign(tree, key, None)
            continue
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise InputError(f"'{text}' is not a list of values. Write them as 10,25,50.")
        sweep = override.is_sweep_override()
        values = _plain(list(override.sweep_iterator()) if sweep else [override.value()])
        if key.startswith("model."):
            _set_model(tree, key.removeprefix("model."), values)
        elif sweep and not key.startswith(("grid.", "moderators", "subgroups.by", "data.strata")):
            raise InputError(
                f"Only model settings can take several values, and '{key}' is not one."
            )
        else:
            _assign(tree, key, values if sweep else values[0])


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
            composed = OmegaConf.to_container(compose(root, groups), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"Cannot compose the settings: {str(error).splitlines()[0]}") from None
    return cast(Tree, composed), [each for each in overrides if not _is_group_choice(each)]


def _read_yaml(path: Path) -> Tree:
    try:
        with path.open("rb") as file:  # PyYAML finds byte-order marks only in bytes.
            content = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is not valid YAML in UTF-8: {cause}") from None
    except OSError as error:
        if error.errno:
            raise InputError(
                f"Cannot open the study file {path}: {error.strerror}. 'clbart init' writes one."
            ) from None
        content = None
    if not isinstance(content, dict) or all(value is None for value in content.values()):
        raise InputError(f"{path} is not a study file. 'clbart init' writes one to start from.")
    return cast(Tree, content)


def _paths(tree: Any) -> Iterator[tuple[Tree, str]]:
    """Yield the places in a study's settings that hold a path."""
    design = tree.get("design") if isinstance(tree.get("design"), dict) else {}
    exposures = design.get("exposures")
    files = [tree.get("data"), design.get("cases")]
    files += exposures if isinstance(exposures, list) else [exposures]
    for section, key in [(tree, "output"), *((file, "path") for file in files)]:
        if isinstance(section, dict) and isinstance(section.get(key), str):
            yield section, key


def anchor_paths(tree: Tree, base: Path) -> None:
    """Make the relative paths absolute."""
    for section, key in _paths(tree):
        if "://" not in section[key]:
            section[key] = os.path.abspath(base / os.path.expanduser(section[key]))


def load_study(path: str | None, overrides: Sequence[str]) -> Study:
    """Read a study file or, given none, the built-in example."""
    own_data = any(override_key(o).split(".")[0] in ("data", "design", "study") for o in overrides)
    content: Tree = {}
    if path is not None:
        content = _without_empty_sections(_read_yaml(Path(path)), dataclasses.asdict(Study()))
    elif not own_data:
        overrides = ["study=example", *overrides]
    tree, value_overrides = compose_tree("run", content, overrides)
    tree.setdefault("output", None)
    tree["output"] = tree["output"] or f"runs/{Path(path or 'study').stem}"
    anchor_paths(tree, Path(path).parent if path else Path.cwd())
    apply_overrides(tree, value_overrides)
    anchor_paths(tree, Path.cwd())
    study = to_settings(Study, tree)
    for key in ("exposure", "moderators", "output"):
        if not getattr(study, key):
            raise InputError(f"{path or 'The study'} needs '{key}'. 'clbart init' shows every key.")
    study.models()
    study.report.check_moderators(study.moderators)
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
    chosen, value_overrides = compose_tree("run", {}, overrides)
    for section, values in chosen.items():
        _assign(tree, section, values)
    apply_overrides(tree, value_overrides)
    amended = to_settings(Study, tree)
    amended.report.check_moderators(amended.moderators)
    return amended
