"""From the words and Hydra's flags of ``run`` and ``check`` to the studies that they ask for."""

import argparse
import os

from clbart._base.errors import InputError
from clbart._settings.compose import load_study
from clbart._settings.groups import Groups
from clbart._settings.study import Study
from clbart._settings.sweeps import load_sweep


def _sources(arguments: argparse.Namespace) -> tuple[str | None, list[str], Groups]:
    """Return the study file, the overrides, and where the config groups are."""
    words, folders = arguments.words, arguments.config_dir
    paths = [w for w in words if os.path.isfile(w) or not ("=" in w or w.startswith("~"))]
    overrides = [word for word in words if word not in paths]
    if name := arguments.config_name:
        found = Groups.beside(None, folders).find(name, built_in=False)
        if not found:
            raise InputError(
                f"There is no {name.removesuffix('.yaml')}.yaml here, or in conf. Name its folder "
                "with --config-dir."
            )
        paths.insert(0, str(found))
    if len(paths) > 1:
        raise InputError(f"Give one study file, and settings as key=value; not '{paths[1]}'.")
    path = next(iter(paths), None)
    return path, overrides, Groups.beside(path, folders)


def studies(arguments: argparse.Namespace) -> list[Study]:
    """Read one study or, with ``--multirun``, that of each run."""
    if arguments.multirun:
        return load_sweep(*_sources(arguments))
    return [load_study(*_sources(arguments))]


def groups_help(arguments: argparse.Namespace) -> str:
    """List the config groups that the command could choose from."""
    listed = _sources(arguments)[2].listed().items()
    lines = (f"  {group}: {', '.join(options)}" for group, options in listed)
    return "\n".join(["config groups (choose with group=option):", *lines])
