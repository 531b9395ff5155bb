"""Sparing LLVM the work that Numba would have it do several times over.

Numba would optimise each function and make its machine code, and then do so again within every caller, at every
depth. Those that are only ever part of a kernel stay plain LLVM code here, until that kernel is compiled.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import extending
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target


class _OptimisedWhole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass


class KernelCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _OptimisedWhole(target.codegen(), "kernel"), *rest)
        self.state.library.enable_object_caching()


class _Unfinished(_OptimisedWhole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def lowered(function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Numba's result for these types of arguments, and these of its options, short of machine code."""
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"no_cpython_wrapper": True, "forceinline": True})
    flags.no_compile = flags.no_rewrites = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, args, None, flags, {}, library=library)


def inlined(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Let kernels call `function`, with arguments by position."""
    for_types = cache(lambda args: lowered(function, args, options))

    @extending.type_callable(function)
    def typed(_: Any) -> Any:
        def signature(*args: Any) -> Any:
            return for_types(tuple(map(types.unliteral, args))).signature

        signature.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        return signature

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        result = for_types(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, args)

    return function
