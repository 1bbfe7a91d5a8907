"""Composing a study from Hydra's config groups: the user's own, and those of ``conf/``.

Hydra does the composing. It reads every file through a source of ours, so that a value is what was
typed in a config group just as in a study file.
"""

import codecs
import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.version import VersionBase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from clbart._base.errors import InputError, suggestion
from clbart._settings.as_typed import read_yaml
from clbart._settings.overrides import Tree, override_key, place, without_empty_sections
from clbart._settings.study import Study

BUILT_IN = Path(str(resources.files("clbart.conf")))
_LARGEST_FILE = 2_000_000  # bytes; a larger one is data, given by mistake
_GIVEN = "the study"  # its name among the configs
_ROOT = {"defaults": [{"study": None}, _GIVEN, "_self_"], "hydra": {"searchpath": ["clbart://"]}}


def read_text(path: Path) -> str:
    """Return the text of a study file or a config group's, or none if it is far too long."""
    try:
        with path.open("rb") as file:
            stored = file.read(_LARGEST_FILE + 1)
        wide = stored.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return (
            "" if len(stored) > _LARGEST_FILE else stored.decode("utf-16" if wide else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(
            f"Cannot open the study file {path}: {error.strerror}. 'clbart init' writes one."
        ) from None
    except UnicodeDecodeError as error:
        line = stored.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not in UTF-8. Save it as UTF-8.") from None


def as_study(content: Tree) -> Tree:
    """Spell out the dotted keys of a whole study, since such a line can be pasted anywhere."""
    content = dict(content)
    for key in [key for key in content if "." in key]:
        place(content, key, content.pop(key))
    return without_empty_sections(content, dataclasses.asdict(Study()))


@dataclass
class Groups:
    """The folders in which config groups are sought. The first that has a file wins."""

    own: Sequence[Path] = ()
    given: Tree = field(default_factory=dict)  # what they are composed with

    @classmethod
    def beside(cls, study: str | None, more: Sequence[str] = ()) -> "Groups":
        """Seek them in some folders, then beside a study file and in ``conf`` there."""
        for folder in (folder for folder in more if not os.path.isdir(folder)):
            raise InputError(f"There is no folder {folder}, which --config-dir names.")
        home = Path(study or "").parent
        return cls([*map(Path, more), home, home / "conf"])

    def find(self, name: str, built_in: bool = True) -> Path | None:
        """Return the file of a config, such as ``grid/paper``."""
        folders = [*self.own, *[BUILT_IN] * built_in]
        paths = (folder / f"{name.removesuffix('.yaml')}.yaml" for folder in folders)
        return next(filter(os.path.isfile, paths), None)

    def options(self, group: str) -> list[str]:
        """List a group's configs."""
        files = (
            path for folder in (*self.own, BUILT_IN) for path in (folder / group).glob("*.yaml")
        )
        return sorted({path.stem for path in files}) if re.fullmatch(r"\w[\w/-]*", group) else []

    def listed(self) -> dict[str, list[str]]:
        """Return the configs of every group that a study can choose from."""
        names = {path.parent.name for f in (*self.own, BUILT_IN) for path in f.glob("*/*.yaml")}
        is_run = {path.parent.name for folder in self.own for path in folder.glob("*/run.json")}
        return {name: self.options(name) for name in sorted(names - is_run - {"scenario", "conf"})}

    def is_choice(self, override: str) -> bool:
        """Say whether an override chooses from a group, and does not give a value."""
        group, choice = override_key(override), override.partition("=")[2]
        options = self.options(group)
        if not options or override.startswith("~") or choice in ("", "null") or choice[0] == "{":
            return False
        if choice in options or getattr(Study(), group, True) is None:  # as exposure=PM25 does
            return choice in options
        remedy = " To run each in turn, add --multirun." * ("," in choice)
        raise InputError(
            f"There is no {group} config '{choice}'. {suggestion(choice, options)}{remedy}"
        )

    def compose(self, given: Tree, overrides: Sequence[str]) -> tuple[Tree, list[str]]:
        """Compose some settings with their ``defaults`` and with the groups that are chosen.

        Returns the result, and the overrides that are of values rather than of groups.
        """
        chosen = {override_key(o): o.partition("=")[2] for o in overrides if self.is_choice(o)}
        added = set[str]()  # those that no defaults list has, and that Hydra wants a + for
        with _own_hydra(dataclasses.replace(self, given=given)):
            while True:
                words = [f"{'+' * (g in added)}{g}='{name}'" for g, name in chosen.items()]
                try:
                    tree = cast(Tree, OmegaConf.to_container(hydra.compose("clbart_study", words)))
                    return tree, [each for each in overrides if not self.is_choice(each)]
                except (HydraException, OmegaConfBaseException) as error:
                    lacking = re.match(r"Could not override '([^'@]*)", str(error))
                    if not lacking or lacking[1] in added:
                        said = " ".join(str(error).partition("Config search path")[0].split())
                        raise InputError(f"Cannot compose the settings. {said}") from None
                    added.add(lacking[1])


_CURRENT = ContextVar[Groups]("groups")


class _Source(ConfigSource):
    """What Hydra reads the current `Groups` through."""

    @staticmethod
    def scheme() -> str:
        return "clbart"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return bool(_CURRENT.get().options(config_path))

    def is_config(self, config_path: str) -> bool:
        return config_path == _GIVEN or _CURRENT.get().find(config_path) is not None

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return _CURRENT.get().options(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        groups, header = _CURRENT.get(), self._get_header_dict("")
        content = groups.given
        if config_path != _GIVEN and (path := groups.find(config_path)):
            header = self._get_header_dict(text := read_text(path))
            key = header["package"] or config_path.rpartition("/")[0].replace("/", ".")
            key = key.removeprefix("_global_").lstrip(".")
            content = read_yaml(text, str(path), key) or {}
            if not isinstance(content, dict):
                raise InputError(f"{path} must hold settings, each as key: value.")
            content = content if key else as_study(content)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(content), header)


@contextlib.contextmanager
def _own_hydra(groups: Groups) -> Iterator[None]:
    """Start a Hydra for the length of a block, and leave that of any calling program as it was."""
    state, token = Singleton._instances, _CURRENT.set(groups)
    theirs = {kind: state.pop(kind, None) for kind in (GlobalHydra, VersionBase, JobRuntime)}
    try:
        Plugins.instance().register(_Source)
        ConfigStore.instance().store("clbart_study", _ROOT)
        hydra.initialize(None, "clbart", version_base="1.3")
        yield
    finally:
        _CURRENT.reset(token)
        for kind, instance in theirs.items():
            state.pop(kind, None)
            state.update({kind: instance} if instance else {})
