"""From the LLVM code of a kernel's functions to its machine code.

Numba would optimise each function and make its machine code, and then do so again within every caller. Here functions
stay plain LLVM code until a kernel is made of them, and that is optimised once.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary

_OPTIMISATION_LEVEL = 3  # the highest; the one below it compiles no quicker


class _Library(JITCodeLibrary):
    """A library whose functions are not optimised one by one."""

    def _optimize_functions(self, module: Any) -> None:
        pass


class Unfinished(_Library):
    """The plain LLVM code of one function."""

    def finalize(self) -> None:
        """Leave the linking and optimising to the kernel."""
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class Finished(_Library):
    """A kernel's machine code, with all that it calls. The module that is added last has its way in."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self._exported: set[str] = set()

    def add_ir_module(self, ir_module: Any) -> None:
        """Add some functions, which alone can be called from outside."""
        self._exported = {function.name for function in ir_module.functions if not function.is_declaration}
        super().add_ir_module(ir_module)

    def finalize(self) -> None:
        """Link the functions that the kernel calls, and those that they call, and compile the whole."""
        called = self._linking_libraries
        for library in called:  # the list grows as it is read
            if isinstance(library, Unfinished):
                called += [each for each in library._linking_libraries if each not in called]
        called.sort(key=lambda library: not isinstance(library, Unfinished))  # Numba's own must follow their callers
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = binding.Linkage.internal  # so LLVM may drop it, or its unused arguments
        options = binding.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
        options.loop_vectorization = True
        options.slp_vectorization = False  # as Numba has it
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)
