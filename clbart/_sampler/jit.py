"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, event

from clbart._sampler.cache import KernelCache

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


class _SelfContained(codegen.JITCodeLibrary):
    """Machine code that calls only its own copies of the steps.

    Left to itself, a call goes to whichever copy the process met first. Copies are optimised
    separately and round differently, so a process that had compiled the sampler would not give
    the draws of one that had loaded it from the cache.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _SelfContained(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "pipeline_class": _KernelCompiler,
    }
    compiled: Any = numba.njit(**options)(function)
    roots = (Path(cache_root()), Path(__file__).with_name("__pycache__"))
    name = f"{function.__module__}.{function.__name__}"
    compiled._cache = KernelCache(name, [root / source_digest() for root in roots])
    return cast(Function, compiled)


class _FirstCompile(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callbacks = [callback]

    def on_start(self, event: object) -> None:
        while self._callbacks:
            self._callbacks.pop()()

    def on_end(self, event: object) -> None:
        pass


@contextlib.contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if anything has to be compiled, rather than loaded from the cache."""
    with event.install_listener("numba:compile", _FirstCompile(callback)):
        yield


def _compile_step(function: Function, fastmath: set[str]) -> Function:
    # Counting references to the arrays in a tuple costs more than a small tree move, so steps
    # are compiled without it (_nrt), and therefore cannot allocate.
    options: dict[str, Any] = {
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": fastmath,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(Function, numba.njit(**options)(function))


def step(function: Function) -> Function:
    """Compile a function that only other compiled functions may call."""
    return _compile_step(function, {"contract"})


def reduction(function: Function) -> Function:
    """Compile a step whose sums may be reordered, which lets them be vectorised."""
    return _compile_step(function, {"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """Write a function into its callers. It only names a part, and is not compiled twice."""
    return cast(Function, numba.njit(inline="always")(function))
