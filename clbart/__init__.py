"""CL-BART: heterogeneous exposure effects in case-crossover and matched studies.

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package, and ``clbart --help``, are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from clbart._base.version import __version__ as __version__

if TYPE_CHECKING:
    from clbart._api.designing import case_crossover, diagnosis_flags, exposure_terms
    from clbart._api.fit import Fit, load
    from clbart._api.fitting import Clogit, clogit, fit, heterogeneity, stratified
    from clbart._api.run import Run, open_run, run
    from clbart._base.errors import ConvergenceWarning, DataWarning, InputError
    from clbart._design.example import simulate_heat_waves
    from clbart._simulation.scenarios import simulate_cart, simulate_friedman
    from clbart._simulation.summer_deaths import simulate_summer_deaths

_MODULES = {
    **dict.fromkeys(["Clogit", "clogit", "fit", "heterogeneity", "stratified"], "_api.fitting"),
    **dict.fromkeys(["ConvergenceWarning", "DataWarning", "InputError"], "_base.errors"),
    **dict.fromkeys(["case_crossover", "diagnosis_flags", "exposure_terms"], "_api.designing"),
    **dict.fromkeys(["Fit", "load"], "_api.fit"),
    **dict.fromkeys(["Run", "open_run", "run"], "_api.run"),
    **dict.fromkeys(["simulate_cart", "simulate_friedman"], "_simulation.scenarios"),
    "simulate_heat_waves": "_design.example",
    "simulate_summer_deaths": "_simulation.summer_deaths",
}

__all__ = [
    "Clogit",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Run",
    "case_crossover",
    "clogit",
    "diagnosis_flags",
    "exposure_terms",
    "fit",
    "heterogeneity",
    "load",
    "open_run",
    "run",
    "simulate_cart",
    "simulate_friedman",
    "simulate_heat_waves",
    "simulate_summer_deaths",
    "stratified",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'clbart' has no attribute {name!r}")
    return getattr(importlib.import_module(f"clbart.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
