"""How kernels are compiled and cached."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from clbart._sampler.cache import KernelCache
from clbart._sampler.linking import KernelCompiler, StepCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

CACHE_VARIABLE = "CLBART_CACHE_DIR"


@functools.cache
def source_digest() -> str:
    """Identify the sampler's source code, any of which may be compiled into a kernel."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("[!.]*.py")):  # macOS leaves ._ files on shares.
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


def cache_root() -> str:
    """Return the folder under which compiled code is kept."""
    chosen = os.environ.get(CACHE_VARIABLE) or os.environ.get("NUMBA_CACHE_DIR")
    return os.path.abspath(os.path.expanduser(chosen or platformdirs.user_cache_dir("clbart")))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "pipeline_class": KernelCompiler,
    }
    compiled: Any = numba.njit(**options)(function)
    roots = (Path(cache_root()), Path(__file__).with_name("__pycache__"))
    name = f"{function.__module__}.{function.__name__}"
    compiled._cache = KernelCache(name, [root / source_digest() for root in roots])
    return cast(Function, compiled)


def is_compiled(function: Any) -> bool:
    """Say whether a kernel is loaded or in the cache."""
    return bool(function.overloads or function._cache.has_any(function.targetctx.codegen()))


def for_one_signature(function: Any) -> Callable[..., None]:
    """Call a kernel of ``*arguments``, whose types must always be those of the first call.

    numba takes milliseconds to find the types of nested tuples.
    """
    found: list[Any] = []

    def call(*arguments: Any) -> None:
        if not found:
            found.append(function.compile((function.typeof_pyval(arguments),)))
        found[0](arguments)

    return call


def _compile_step(function: Function, fastmath: set[str]) -> Function:
    # Counting references to the arrays in a tuple costs more than a small tree move, so steps
    # are compiled without it (_nrt), and therefore cannot allocate.
    options: dict[str, Any] = {
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": fastmath,
        "pipeline_class": StepCompiler,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    compiled: Any = numba.njit(**options)(function)
    template = compiled.get_call_template  # A literal argument would have it compiled again.
    compiled.get_call_template = lambda types, named: template(
        tuple(map(numba.types.unliteral, types)), named
    )
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a function that only other compiled functions may call."""
    return _compile_step(function, {"contract"})


def reduction(function: Function) -> Function:
    """Compile a step whose sums may be reordered, which lets them be vectorised."""
    return _compile_step(function, {"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """Write a function into its callers. It only names a part, and is not compiled twice."""
    return cast(Function, numba.njit(inline="always")(function))
