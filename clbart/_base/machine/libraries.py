"""Which releases of Ray and numba may be used beyond their public interfaces.

Private parts only make clbart faster or sturdier. On any release that is not listed here, it does
without them. ``scripts/validation/versions.py`` is the test that a release must pass to be listed.
"""

import functools
import os
from importlib import metadata

from clbart._base.errors import InputError
from clbart._base.machine.shell import pip_install

TESTED = {
    "ray": {"ray": "2.61.0"},
    "numba": {"numba": "0.68.1", "llvmlite": "0.50.0"},
}
"""For each library, the releases of its packages. The extra ``tested`` installs them."""

PUBLIC_ONLY_VARIABLE = "CLBART_PUBLIC_ONLY"
"""Lists libraries, such as ``ray,numba``, to be treated as untested whatever their release."""


@functools.cache
def installed(package: str) -> str:
    """Return a package's version without importing it, or nothing if that is not on record."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


def _public_only() -> list[str]:
    names = os.environ.get(PUBLIC_ONLY_VARIABLE, "").replace(",", " ").split()
    if unknown := [name for name in names if name not in TESTED]:
        raise InputError(
            f"{PUBLIC_ONLY_VARIABLE} names '{unknown[0]}'. Set it to ray, numba or ray,numba."
        )
    return names


def is_tested(library: str) -> bool:
    """Say whether the private parts of ``"ray"`` or ``"numba"`` may be used."""
    return library not in _public_only() and all(
        installed(package) == version for package, version in TESTED[library].items()
    )


def remedy(library: str) -> str:
    """Say what would let a library's private parts be used: as a rule, a command."""
    if library in _public_only():
        return f"unset {PUBLIC_ONLY_VARIABLE}"
    return pip_install(*(f"{package}=={version}" for package, version in TESTED[library].items()))
