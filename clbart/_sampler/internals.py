"""All that uses numba's private parts: each kernel is optimised once, as a whole, and cached.

This is imported only on a tested release. `ordinary` takes its place on the others.

Left to itself, numba optimises and assembles every step, and then again inside each of its callers.
A call goes to whichever copy the process met first, and copies round differently, so a process that
had compiled the sampler would not give the draws of one that had loaded it from the cache.
"""

import contextlib
import hashlib
import itertools
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys

from clbart._sampler import cache

_LONGEST_INLINED = 80
"""Instructions. LLVM's time grows faster than a function's length, and such a call costs little."""


def _tidy(module: Any, generator: Any) -> None:
    """Do only enough for a function's length to mean something. The kernel is optimised later."""
    module.data_layout = generator._data_layout
    for function in module.functions:
        if function.name.startswith("_ZN7cpython"):  # It unpacks Python's arguments, once a call.
            function.add_function_attribute("noinline")
            function.add_function_attribute("optnone")
        elif not function.is_declaration:
            passes = binding.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            options = binding.create_pipeline_tuning_options()
            passes.run(function, binding.create_pass_builder(generator._tm, options))


class _Step(codegen.JITCodeLibrary):
    """A step's code, which only a caller that is no step turns into machine code."""

    def _optimize_functions(self, module: Any) -> None:
        _tidy(module, self._codegen)

    def finalize(self) -> None:
        self.code, self.callees = self._final_module, self._linking_libraries
        for function in self.code.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = binding.Linkage.linkonce_odr
        # numba stores a pointer in each function's global variable, so that much must exist.
        names = [v.name for v in self.code.global_variables if "NumbaEnv" in v.name]
        stub = "\n".join(f'@"{name}" = common global ptr null' for name in names)
        self._final_module, self._linking_libraries = binding.parse_assembly(stub), []
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        module = self.code.clone()
        _link(self.callees, module)
        return module


def _link(libraries: list[Any], module: Any) -> None:
    """Link some libraries into a module, with all that they call, each after all its callers."""
    order: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in order:
            for callee in library.callees if isinstance(library, _Step) else []:
                visit(callee)
            order[library] = None

    for library in libraries:
        visit(library)
    for library in reversed(order):
        is_step = isinstance(library, _Step)
        module.link_in(library.code if is_step else library._get_module_for_linking(), True)


def _is_long(function: Any) -> bool:
    instructions = (each for block in function.blocks for each in block.instructions)
    return any(True for _ in itertools.islice(instructions, _LONGEST_INLINED, None))


class _Kernel(codegen.JITCodeLibrary):
    """Machine code that calls only its own copies of the steps."""

    def finalize(self) -> None:
        self._callees, self._linking_libraries = self._linking_libraries, []
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        _tidy(module, self._codegen)

    def _optimize_final_module(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        _link(self._callees, module)
        for function in (each for each in module.functions if not each.is_declaration):
            if function.name not in own or function.linkage != binding.Linkage.external:
                # LLVM may now change its arguments, so no other code must find it by its name.
                function.linkage, function.name = binding.Linkage.internal, f"{function.name}.own"
            if _is_long(function) and "NRT_" not in function.name:
                function.add_function_attribute("noinline")
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = True
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)


class _Compiler(compiler.Compiler):
    library: type[codegen.JITCodeLibrary]

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _StepCompiler(_Compiler):
    """numba's pipeline for a step."""

    library = _Step


class _KernelCompiler(_Compiler):
    """numba's pipeline for a kernel."""

    library = _Kernel


def _digest(key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:20]


class _KernelCache(caching.NullCache):
    """One file for each signature and kind of CPU.

    numba's own cache numbers its files in an index that is written apart from them, so computers
    that compile at once can be left with each other's machine code. Here a file's name says all
    that it was compiled for.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def prefix(self, generator: Any) -> str:
        """Return how the names of this kernel's files begin, on this computer."""
        config: Any = numba.config
        software = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        options = (int(config.OPT), config.BOUNDSCHECK)
        machine = _digest((self._name, generator.magic_tuple(), software, options))
        return f"{self._name.rpartition('.')[2]}-{machine}-"

    def _file(self, signature: Sequence[Any], generator: Any) -> str:
        return self.prefix(generator) + _digest(list(map(str, signature)))

    def load_overload(self, sig: Sequence[Any], target_context: Any) -> Any:
        """Return the compiled kernel, or None if there is no sound copy."""
        rtsys.initialize(target_context)  # All else that numba would load is for compiling.
        if payload := cache.load(self._file(sig, target_context.codegen())):
            with contextlib.suppress(Exception):  # Another build of a library pickled it.
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Sequence[Any], cres: Any) -> None:
        """Keep a compiled kernel."""
        if not cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            cache.save(self._file(sig, cres.codegen), serialize.dumps(cres._reduce()))


def cache_folder() -> Path | None:
    """Return the folder where kernels are kept, if there is one."""
    return cache.writable_folder()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, with its own copies of the steps."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "pipeline_class": _KernelCompiler,
    }
    compiled: Any = numba.njit(**options)(function)
    compiled._cache = _KernelCache(f"{function.__module__}.{function.__name__}")
    return compiled


def step(function: Callable[..., Any], fastmath: set[str]) -> Any:
    """Compile a function that becomes machine code only inside a kernel."""
    # Counting references to the arrays in a tuple costs more than a small tree move, so steps
    # are compiled without it (_nrt), and therefore cannot allocate.
    options: dict[str, Any] = {
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": fastmath,
        "pipeline_class": _StepCompiler,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    compiled: Any = numba.njit(**options)(function)
    template = compiled.get_call_template  # A literal argument would have it compiled again.
    compiled.get_call_template = lambda types, named: template(
        tuple(map(numba.types.unliteral, types)), named
    )
    return compiled


def is_compiled(kernel: Any) -> bool:
    """Say whether a kernel is loaded or in the cache."""
    return bool(kernel.overloads) or cache.has_any(kernel._cache.prefix(kernel.targetctx.codegen()))


def for_one_signature(kernel: Any) -> Callable[..., None]:
    """Return a way to call a kernel that finds the types of its arguments only once."""
    found: list[Any] = []

    def call(*arguments: Any) -> None:
        if not found:
            found.append(kernel.compile((kernel.typeof_pyval(arguments),)))
        found[0](arguments)

    return call
