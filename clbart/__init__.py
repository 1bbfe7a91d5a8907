"""CL-BART: heterogeneous exposure effects in case-crossover and matched studies.

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package, and ``clbart --help``, are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from clbart._api import Clogit, clogit, fit
    from clbart._crossover import case_crossover, diagnosis_flags, exposure_terms
    from clbart._errors import ConvergenceWarning, DataWarning, InputError
    from clbart._fit import Fit, load
    from clbart._run import Run, open_run
    from clbart._simulation.example import simulate_heat_waves
    from clbart._simulation.scenarios import simulate_cart, simulate_friedman

_MODULES = {
    **dict.fromkeys(["Clogit", "clogit", "fit"], "_api"),
    **dict.fromkeys(["ConvergenceWarning", "DataWarning", "InputError"], "_errors"),
    **dict.fromkeys(["case_crossover", "diagnosis_flags", "exposure_terms"], "_crossover"),
    **dict.fromkeys(["Fit", "load"], "_fit"),
    **dict.fromkeys(["Run", "open_run"], "_run"),
    **dict.fromkeys(["simulate_cart", "simulate_friedman"], "_simulation.scenarios"),
    "simulate_heat_waves": "_simulation.example",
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
    "load",
    "open_run",
    "simulate_cart",
    "simulate_friedman",
    "simulate_heat_waves",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'clbart' has no attribute {name!r}")
    return getattr(importlib.import_module(f"clbart.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
