"""Optimising each kernel once, as a whole program.

Left to itself, numba optimises and assembles every step, and then again inside each of its callers.
A call goes to whichever copy the process met first, and copies round differently, so a process that
had compiled the sampler would not give the draws of one that had loaded it from the cache.
"""

import itertools
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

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


class StepCompiler(_Compiler):
    """numba's pipeline for a step."""

    library = _Step


class KernelCompiler(_Compiler):
    """numba's pipeline for a kernel."""

    library = _Kernel
