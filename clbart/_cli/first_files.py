"""The commands that write files to start from: init and tutorial."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from clbart._base.console import Console
from clbart._base.errors import InputError
from clbart._base.machine.shell import command


def _write_new(directory: str, files: Mapping[str, bytes]) -> list[Path]:
    """Write all the files, or none if any of them is there already."""
    paths = [Path(directory).expanduser() / name for name in files]
    for path in (path for path in paths if path.exists()):
        raise InputError(f"{path} exists and is left as it is. Give another folder.")
    for path, content in zip(paths, files.values(), strict=True):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        except OSError as error:
            message = f"Cannot write {path}: {error.strerror}. Give another folder."
            raise InputError(message) from None
    return paths


def init(directory: str, console: Console) -> int:
    """Write a commented study file."""
    template = resources.files("clbart._settings").joinpath("template.yaml").read_bytes()
    (path,) = _write_new(directory, {"study.yaml": template})
    console.say(f"Wrote {path}. Fill in your file and columns, then: {command('check', str(path))}")
    return 0


def tutorial(directory: str, console: Console) -> int:
    """Write the tutorial's data."""
    from clbart._simulation.summer_deaths import simulate_summer_deaths

    tables = zip(("deaths.csv", "weather.csv"), simulate_summer_deaths(), strict=True)
    files = {
        name: table.to_csv(index=False, lineterminator="\n").encode() for name, table in tables
    }
    deaths, weather = _write_new(directory, files)
    console.say(f"Wrote {deaths} and {weather}. They are synthetic: they describe no real people.")
    return 0
