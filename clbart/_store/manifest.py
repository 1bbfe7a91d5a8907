"""``run.json``: what a run consists of."""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from clbart._base.errors import InputError
from clbart._base.notes import Note
from clbart._data.layout import is_by_pattern
from clbart._sampler.model import Size
from clbart._settings.compose import to_settings
from clbart._settings.model import ModelSettings, model_name
from clbart._settings.study import Study
from clbart._store import older
from clbart._store.fits import FitStore
from clbart._store.folder import Folder
from clbart._store.format import VERSION, VERSION_KEY, DamagedError, check_version, slug

MANIFEST = "run.json"
SETTINGS = "settings.yaml"
DRAWS = "draws"
_MIN_COUNT = "min_count.txt"


@dataclass
class SubgroupEntry:
    """What is known of a subgroup without reading its sets."""

    name: str
    fingerprint: str
    sets: int
    cases: int
    rows: int
    cells: int
    confounders: int
    account: list[dict[str, Any]]
    notes: list[Note]
    terms: int = 1
    dispersion: float = 1.0
    variant: str = ""  # In a grid over a curve, the same sets have an entry for each of its points.
    # Where these are not known, the sets are taken to share nothing.
    patterns: int = 0
    merged_rows: list[int] | None = None  # of the homogeneous model, and of CL-BART
    megabytes: float = 0.0  # of its arrays
    trend: int = 0  # its columns
    areas: int = 0  # that have effects of their own

    @property
    def bytes(self) -> float:
        """The size of its data in memory."""
        return 1e6 * self.megabytes or 8.0 * self.rows * (self.confounders + 5)

    @property
    def label(self) -> str:
        """What tells this entry from every other."""
        return f"{self.name} ({self.variant})" if self.variant else self.name

    def model_name(self, model: ModelSettings | None) -> str:
        """Name a model of these data."""
        return ",".join(filter(None, [model_name(model), self.variant]))

    @property
    def root(self) -> str:
        """The subgroup's Zarr hierarchy, within the run's folder."""
        return f"{DRAWS}/{slug(self.label)}.zarr"


@dataclass(frozen=True)
class FitEntry:
    """One model of one subgroup."""

    subgroup: SubgroupEntry
    model: ModelSettings | None

    @property
    def model_name(self) -> str:
        """The model's name, as in the tables."""
        return self.subgroup.model_name(self.model)

    @property
    def name(self) -> str:
        """The fit's name, as in ``run.fits``."""
        return f"{self.subgroup.name}/{self.model_name}"

    @property
    def size(self) -> Size:
        """What the cost of an iteration depends on."""
        subgroup, trees = self.subgroup, 0 if self.model is None else self.model.trees
        rows = subgroup.merged_rows[trees > 0] if subgroup.merged_rows else subgroup.rows
        by_pattern = subgroup.trend or is_by_pattern(subgroup.confounders, rows, subgroup.patterns)
        patterns = subgroup.patterns if by_pattern else 0
        cells = subgroup.cells if trees else max(subgroup.areas, 1)
        further = subgroup.terms, patterns, subgroup.trend, subgroup.areas
        return Size(rows, cells, subgroup.confounders, trees, *further)

    def store(self, folder: Folder) -> FitStore:
        """Open the fit's draws."""
        return FitStore(folder, self.subgroup.root, self.model)


@dataclass
class Manifest:
    """A run's settings, and every subgroup and model that it has grown to hold."""

    study: Study
    subgroups: list[SubgroupEntry]
    models: list[ModelSettings]
    account: list[dict[str, Any]]
    notes: list[Note]
    versions: dict[str, str]  # of the software that started the run
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # that its files give columns
    # As its subgroups' `Coding` has them:
    earlier_model: bool = False
    adaptive: bool = False

    def fits(self) -> Iterator[FitEntry]:
        """Yield every fit, subgroup by subgroup, the homogeneous one first."""
        for subgroup in self.subgroups:
            for model in (None, *self.models):
                yield FitEntry(subgroup, model)


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    """Write the manifest, and the resolved settings for people to read."""
    content = {VERSION_KEY: VERSION, **dataclasses.asdict(manifest)}
    settings = yaml.safe_dump(content["study"], sort_keys=False, allow_unicode=True)
    folder.write(SETTINGS, settings.encode())
    folder.write(MANIFEST, json.dumps(content, indent=1).encode())


def remember_min_count(folder: Folder, min_count: int) -> None:
    """Keep a ``report.min_count`` that a command was given, for every later report.

    It has a file of its own, because ``report`` may run beside the driver that owns the manifest.
    """
    folder.write(_MIN_COUNT, f"{min_count}\n".encode())


def remembered_min_count(folder: Folder) -> int:
    """Return the ``report.min_count`` that a command was last given, or 0."""
    try:
        return int(folder.read(_MIN_COUNT) or 0)
    except ValueError:
        raise DamagedError(
            f"{folder.location}/{_MIN_COUNT} is damaged. Give report.min_count again."
        ) from None


def read_manifest(folder: Folder) -> Manifest:
    """Read a run's manifest."""
    text = folder.read(MANIFEST)
    if text is None:
        raise InputError(
            f"There is no run in {folder.location}: it has no {MANIFEST}. "
            "Give the folder that the study's 'output' names."
        )
    try:
        content = json.loads(text)
        check_version(content, folder.location)
        if (version := content.pop(VERSION_KEY)) < VERSION:
            content = older.upgrade_manifest(content, version)
        for each in (content, *content["subgroups"]):
            each["notes"] = list(map(Note.from_fields, each["notes"]))
        content["study"] = to_settings(Study, content["study"])
        content["subgroups"] = [SubgroupEntry(**entry) for entry in content["subgroups"]]
        content["models"] = [ModelSettings(**model) for model in content["models"]]
        return Manifest(**content)
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError):
        raise DamagedError(
            f"{folder.location}/{MANIFEST} is damaged. Restore it from a copy, or start again "
            "with 'clbart run --overwrite'."
        ) from None
