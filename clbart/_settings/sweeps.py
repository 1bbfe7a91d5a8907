"""Hydra's ``--multirun``: a run for each combination of the values that no grid can hold."""

import dataclasses
import itertools
import json
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Glob

from clbart._base import limits
from clbart._base.errors import InputError, listing
from clbart._settings.as_typed import split_items
from clbart._settings.compose import load_study
from clbart._settings.grid import ALTERNATIVES
from clbart._settings.groups import Groups
from clbart._settings.overrides import is_axis, override_key, parse, sweep_of
from clbart._settings.study import Study


def _values(override: str, groups: Groups) -> list[str]:
    """Return an override's values as they would be typed."""
    typed = override.partition("=")[2]
    if not re.fullmatch(r"(range|choice|glob|sort)\(.*\)", typed):
        return split_items(typed)
    if isinstance(pattern := parse(override).value(), Glob):
        found = pattern.filter(groups.options(override_key(override)))
    else:
        found = [v if isinstance(v, str) else json.dumps(v) for v in sweep_of(override)]
    if not found:
        raise InputError(f"'{override}' has no value to run.")
    return found


def points(overrides: Sequence[str], groups: Groups) -> dict[str, list[str]]:
    """Return each run's overrides, by those that set it apart. With no sweep, that is ""."""
    axes: list[list[str]] = []
    for override in overrides:
        key = override_key(override)
        values = [] if is_axis(key) or override[0] == "~" else _values(override, groups)
        choices = [f"{key}={value}" for value in dict.fromkeys(values)]
        if len(values) > 1 and key in ALTERNATIVES and not groups.is_choice(choices[0]):
            choices = [f"grid.{key}=[{', '.join(values)}]"]
        axes.append(choices or [override])
    found = list(itertools.islice(itertools.product(*axes), limits.RUNS + 1))
    if len(found) > limits.RUNS:
        raise InputError(f"The sweep has over {limits.RUNS} runs, the limit. Give fewer values.")
    swept = [len(axis) > 1 for axis in axes]
    return {",".join(itertools.compress(point, swept)): list(point) for point in found}


def _folder_name(point: str) -> str:
    """Name a run's folder as Hydra would, with only what every file system allows."""
    return re.sub(r"[^\w=,.+-]+", "_", point, flags=re.ASCII).rstrip(".")[-120:]


def load_sweep(source: str | None, overrides: Sequence[str], groups: Groups) -> list[Study]:
    """Read the study of each run, in a folder of its own under the output."""
    studies = []
    for point, own in points(overrides, groups).items():
        study = load_study(source, own, groups)
        if point:
            output = f"{str(study.output).rstrip('/')}/{_folder_name(point)}"
            study = dataclasses.replace(study, output=output)
        studies.append(study)
    if len({study.cluster for study in studies}) > 1:
        raise InputError("A sweep runs on one cluster, so give each setting of cluster one value.")
    folders = [str(study.output).casefold() for study in studies]
    if shared := {folder for folder in folders if folders.count(folder) > 1}:
        raise InputError(
            f"Two runs of the sweep would share the folder {listing(sorted(shared), 1)}. Put their "
            "values in a config group, whose files have plain and different names."
        )
    return studies
