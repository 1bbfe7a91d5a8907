"""What a program can rely on, read through public names alone, so that any release can run it.

    python tests/promises/surface.py RUN > surface.json

RUN is a finished run that has every table.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import yaml

import clbart

COMMANDS = ["run", "resume", "status", "report", "check", "init", "simulate"]


def _arguments(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": _default(p.default)}
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _default(value):
    if value is inspect.Parameter.empty:
        return "(required)"
    return value.__name__ if callable(value) else repr(value)


def signatures():
    """Return the arguments of every public function and method."""
    found = {}
    for name in clbart.__all__:
        thing = getattr(clbart, name)
        if inspect.isfunction(thing):
            found[name] = _arguments(thing)
        else:
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if not method.startswith("_"):
                    found[f"{name}.{method}"] = _arguments(function)
    return found


def _attributes(thing):
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted({*fields, *(name for name in dir(thing) if not name.startswith("_"))})


def _keys(tree, prefix=""):
    for key, value in tree.items():
        yield prefix + key
        if isinstance(value, dict) and key not in ("where", "terms", "count"):
            yield from _keys(value, f"{prefix}{key}.")


def _flags(command):
    text = subprocess.check_output([sys.executable, "-m", "clbart", command, "--help"], text=True)
    return sorted(set(re.findall(r"--[a-z]+", text)))


def _columns(table):
    return [str(name) for name in table.columns]


def _first_term(fit):
    return fit.term(fit.terms[0]) if hasattr(fit, "terms") else fit


def ordered_columns(run):
    """Return the columns of a run's tables and of a fit's, whose order is promised too."""
    fit = next(fit for name, fit in run.fits.items() if not name.endswith("/clr"))
    moderator = str(fit.posterior["moderator"].to_numpy()[0])
    tree = _first_term(fit).cart_summary()
    methods = "summary acceptance descriptives average_effect confounder_effects importance"
    methods += " curves lags burden" * ("curves" in run.tables())
    return {
        **{f"{name}.csv": _columns(table) for name, table in run.tables().items()},
        **{name: _columns(getattr(fit, name)()) for name in methods.split()},
        "individual_effects": _columns(fit.individual_effects()),
        "contrasts": _columns(fit.contrasts()),
        "partial_dependence": _columns(fit.partial_dependence(moderator)),
        "cart_summary.leaves": _columns(tree.leaves),
        "cart_summary.nodes": _columns(tree.nodes),
    }


def names(run, folder):
    """Return lists of names, to which a later release may only add."""
    fit = next(fit for name, fit in run.fits.items() if not name.endswith("/clr"))
    groups = [each for each in resources.files("clbart.conf").iterdir() if each.is_dir()]
    return {
        "clbart": sorted(clbart.__all__),
        "bases": sorted(
            f"{name} is {base.__name__}"
            for name in clbart.__all__
            for base in getattr(getattr(clbart, name), "__mro__", [])[1:]
        ),
        "Clogit": _attributes(clbart.Clogit),
        "Run": _attributes(run),
        "Fit": _attributes(fit),
        "Fit.waic": _attributes(fit.waic()),
        "Fit.loo": _attributes(fit.loo()),
        "Fit.cart_summary": _attributes(_first_term(fit).cart_summary()),
        "Fit.posterior": [f"{name}{values.dims}" for name, values in fit.posterior.items()],
        "study keys": list(_keys(yaml.safe_load((Path(folder) / "settings.yaml").read_text()))),
        "config groups": sorted(
            f"{group.name}={option.name.removesuffix('.yaml')}"
            for group in groups
            for option in group.iterdir()
            if option.name.endswith(".yaml")
        ),
        **{f"clbart {command}": _flags(command) for command in COMMANDS},
    }


def surface(folder):
    run = clbart.open_run(folder)
    return {
        "signatures": signatures(),
        "names": names(run, folder),
        "columns": ordered_columns(run),
    }


if __name__ == "__main__":
    print(json.dumps(surface(sys.argv[1]), indent=1))
