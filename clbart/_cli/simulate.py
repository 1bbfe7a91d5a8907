"""``clbart simulate``: replicates spread over Ray, each fit saved as it ends."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from clbart._base.console import Console, meter
from clbart._base.errors import InputError, counted, suggestion
from clbart._base.interrupt import Interrupt
from clbart._base.machine import shell
from clbart._base.values import names, whole
from clbart._pipeline import plan
from clbart._pipeline.commands import driving
from clbart._pipeline.compiling import compile_sampler
from clbart._report.axes import render
from clbart._report.display import readable, to_csv
from clbart._report.screen import print_table
from clbart._settings.compose import apply_overrides, to_settings
from clbart._settings.grid import ALTERNATIVES, Grid, check_chain_count
from clbart._settings.groups import Groups
from clbart._settings.model import ClusterSettings, ModelSettings, SamplerSettings, model_name
from clbart._simulation import summary, traps
from clbart._simulation.replicate import fit_replicate
from clbart._simulation.scenarios import SCENARIOS
from clbart._store.folder import Folder
from clbart._store.format import VERSION, VERSION_KEY, check_version, slug
from clbart._store.location import open_folder
from clbart._store.manifest import MANIFEST
from clbart._workers.connection import LOCAL
from clbart._workers.opening import open_pool

_RECORD = "simulation.json"
_FITS = "fits"


@dataclass
class Simulation:
    """The settings of ``clbart simulate``; ``conf/simulate.yaml`` has their defaults."""

    scenarios: Any = "cart"
    people: int = 10_000
    replicates: int = 200
    model: ModelSettings = field(default_factory=ModelSettings)
    grid: Grid = field(default_factory=Grid)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    output: str = "runs/simulation"

    def __post_init__(self) -> None:
        self.scenarios = list(dict.fromkeys(names(self.scenarios)))
        for name in self.scenarios or [""]:
            if name not in (known := [*SCENARIOS, *traps.TRAPS]):
                raise InputError(f"There is no scenario '{name}'. {suggestion(name, known)}")
        whole("people", self.people, 200)
        whole("replicates", self.replicates, 1)


class _Fit(NamedTuple):
    scenario: str
    replicate: int
    model: ModelSettings | None  # None for the oracle, or for the test of a trap

    @property
    def label(self) -> str:
        if self.scenario in traps.TRAPS:
            return "test"
        return model_name(self.model) if self.model else summary.ORACLE

    @property
    def file(self) -> str:
        return f"{_FITS}/{self.scenario}/{slug(self.label)}/{self.replicate}.json"

    @property
    def cost(self) -> float:
        return 30.0 + self.model.trees if self.model else 1.0


def _claim(folder: Folder, settings: Simulation, overwrite: bool, console: Console) -> None:
    """Record what every fit in the folder has in common, or refuse if that has changed."""
    if folder.read(MANIFEST) is not None:
        raise InputError(
            f"{folder.location} holds a study's run. Give the simulation another output."
        )
    common = {"people": settings.people}
    common |= {f"sampler.{key}": value for key, value in vars(settings.sampler).items()}
    if overwrite:
        plan.discard(folder, (_FITS, _RECORD, "tables", "figures"), settings, console.say)
    if (content := folder.read(_RECORD)) is not None and folder.names(_FITS):
        stored = json.loads(content)
        check_version(stored, folder.location)
        changes = [
            f"{k} was {stored[k]} and is now {v}" for k, v in common.items() if stored[k] != v
        ]
        if changes:
            raise InputError(
                f"{folder.location} holds fits that cannot be mixed with these: "
                f"{'; '.join(changes)}. Give another output, or pass --overwrite."
            )
    folder.write(_RECORD, json.dumps({VERSION_KEY: VERSION} | common, indent=1).encode())


def _stored(folder: Folder, fit: _Fit, console: Console) -> dict[str, Any] | None:
    try:
        return json.loads(folder.read(fit.file) or b"null")
    except ValueError:
        console.warn(f"{fit.file} is damaged, and will be computed again.")
        return None


def _compute(
    folder: Folder, settings: Simulation, fits: list[_Fit], interrupt: Interrupt, console: Console
) -> None:
    def arguments(fit: _Fit) -> tuple[Any, ...]:
        return fit.scenario, settings.people, fit.replicate, fit.model, settings.sampler

    if settings.cluster.address == LOCAL:
        compile_sampler(settings.sampler.method, console.say)
    calls = [(fit.file.removesuffix(".json"), functools.partial(arguments, fit)) for fit in fits]
    with (
        open_pool(settings.cluster, len(fits), interrupt, console) as pool,
        meter(console, "fits") as display,
    ):
        for fit in fits:
            display.expect(fit.cost)
        for position, scores in pool.map(fit_replicate, calls):
            fit = fits[position]
            labels = {"scenario": fit.scenario, "model": fit.label, "replicate": fit.replicate}
            labels["settings"] = dataclasses.asdict(fit.model) if fit.model else {}
            folder.write(fit.file, json.dumps(labels | scores).encode())
            display.advance(fit.file, fit.cost, 1.0)


def _publish_traps(folder: Folder, records: list[Any], console: Console) -> None:
    table = traps.tabulate(records)
    folder.write("tables/traps.csv", to_csv(table))
    title = "The test of heterogeneity in synthetic data: shares of the replicates"
    print_table(console.out, title, readable(table, " ".join(table.columns)))


def _publish(folder: Folder, scenarios: list[str], records: list[Any], console: Console) -> None:
    tables = summary.tabulate(records)
    for name, table in tables.items():
        folder.write(f"tables/{name}.csv", to_csv(table))
    for scenario in scenarios:
        for name, draw in summary.figures(tables, scenario).items():
            picture = render(draw)
            folder.write(f"figures/{scenario}_{name}.png", picture.png)
            folder.write(f"figures/{scenario}_{name}.pdf", picture.pdf)
    tau = tables["tau"]
    shown = {
        "Scenario": tau["scenario"],
        "Model": tau["model"],
        "Replicates": tau["replicates"].astype(str),
    }
    for metric, heading in zip(summary.METRICS, ["Bias", "RMSE", "Coverage", "Width"], strict=True):
        shown[heading] = list(map("{:.3f} ({:.3f})".format, tau[metric], tau[f"{metric}_se"]))
    title = "People's τ in synthetic data: mean (Monte Carlo standard error)"
    print_table(console.out, title, pd.DataFrame(shown))


def simulate(
    overrides: Sequence[str], overwrite: bool, interrupt: Interrupt, console: Console
) -> int:
    """Run a simulation study, carrying on from whatever its output already holds."""
    tree, value_overrides = Groups().compose({"defaults": ["simulate"]}, overrides)
    apply_overrides(tree, value_overrides)
    settings = to_settings(Simulation, tree)
    settings.grid.curve_axes([])
    if any(map(settings.grid.alternatives, ALTERNATIVES)):
        raise InputError(
            "A simulation has its own exposure and confounders. Remove them from grid."
        )
    forests = [model.for_exposure(False) for model in settings.grid.models(settings.model)]
    models = [None, *{model_name(model): model for model in forests}.values()]
    check_chain_count(len(settings.scenarios) * settings.replicates * len(models))
    fits = [
        _Fit(scenario, replicate, model)
        for scenario in settings.scenarios
        for replicate in range(settings.replicates)
        for model in ([None] if scenario in traps.TRAPS else models)
    ]
    folder = open_folder(settings.output)
    plan.check_output(folder)
    with driving(folder, console, shell.command("simulate", *overrides)):
        _claim(folder, settings, overwrite, console)
        if missing := [fit for fit in fits if _stored(folder, fit, console) is None]:
            console.say(
                f"Running {counted(len(missing), 'fit')} of {len(fits):,} on synthetic data."
            )
            _compute(folder, settings, missing, interrupt, console)
        records = [_stored(folder, fit, console) for fit in fits]
        if tests := [each for each in records if each and each["scenario"] in traps.TRAPS]:
            _publish_traps(folder, tests, console)
        if cohorts := [name for name in settings.scenarios if name in SCENARIOS]:
            _publish(
                folder, cohorts, [r for r in records if r and r["scenario"] in cohorts], console
            )
        console.say(f"\nThe results are in {folder.location}.")
    return 0
