"""The decorators of compiled code.

`internals` compiles it on a tested release of numba, and `ordinary` on any other.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numba

from clbart._base.machine import libraries

Function = TypeVar("Function", bound=Callable[..., Any])


class _Compiler(Protocol):
    """What both `internals` and `ordinary` provide."""

    def cache_folder(self) -> Path | None: ...
    def kernel(self, function: Callable[..., Any]) -> Any: ...
    def step(self, function: Callable[..., Any], fastmath: set[str]) -> Any: ...
    def is_compiled(self, kernel: Any) -> bool: ...
    def for_one_signature(self, kernel: Any) -> Callable[..., None]: ...


IS_ORDINARY = not libraries.is_tested("numba")

_compiler: _Compiler
if IS_ORDINARY:
    from clbart._sampler import ordinary

    _compiler = ordinary
else:
    from clbart._sampler import internals

    _compiler = internals


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return cast(Function, _compiler.kernel(function))


def step(function: Function) -> Function:
    """Compile a function that only other compiled functions may call. It must not allocate."""
    return cast(Function, _compiler.step(function, {"contract"}))


def reduction(function: Function) -> Function:
    """Compile a step whose sums may be reordered, which lets them be vectorised."""
    return cast(Function, _compiler.step(function, {"contract", "reassoc", "nsz"}))


def inlined(function: Function) -> Function:
    """Write a function into its callers. It only names a part, and is not compiled twice."""
    return cast(Function, numba.njit(inline="always")(function))


def is_compiled(function: Any) -> bool:
    """Say whether a kernel is loaded or in the cache."""
    return _compiler.is_compiled(function)


def can_cache() -> bool:
    """Say whether what is compiled now can be kept for other processes."""
    return _compiler.cache_folder() is not None


def for_one_signature(function: Any) -> Callable[..., None]:
    """Call a kernel of ``*arguments``, whose types must always be those of the first call.

    numba takes milliseconds to find the types of nested tuples.
    """
    return _compiler.for_one_signature(function)
