"""Compiling kernels through Numba's private parts. If any of it fails, `compiling` uses `numba_plain` instead.

Only this module and `kernel_cache` use those parts. Here they make compiling quicker. Numba would optimise each
function and make its machine code, and then do so again within every caller. Functions that are only ever part of a
kernel stay plain LLVM code here, until that kernel is compiled.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from distmem._progress import Stage
from distmem.jit.kernel_cache import KernelCache

# Without the runtime, passing arrays between kernels costs no reference counting.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_ADDRESSES: dict[str, int] = {}  # of the C functions, by name


def _compiling() -> Stage:
    """Return the stage that tells a person why they wait."""
    return Stage("compile for this CPU, which is done only once", slow=True)


class _OptimisedWhole(JITCodeLibrary):
    """A library that is optimised only once it is linked, and not function by function too."""

    def _optimize_functions(self, module: Any) -> None:
        pass


class _KernelCompiler(compiler.Compiler):
    """Numba's compiler, with that library and a line of progress."""

    def __init__(self, typing: Any, target: Any, library: Any, *args: Any) -> None:
        super().__init__(typing, target, library or _OptimisedWhole(target.codegen(), "kernel"), *args)
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        with _compiling():
            return super().compile_extra(function)


class _Unfinished(_OptimisedWhole):
    """A library that stays plain LLVM code, for linking into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _lowered(function: Callable[..., Any], args: tuple[Any, ...], fastmath: Any) -> Any:
    """Compile a function for these types of arguments, short of machine code, and return Numba's result."""
    flags: Any = compiler.Flags()
    options = _OPTIONS | {"fastmath": fastmath, "no_cpython_wrapper": True, "forceinline": True}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    flags.no_rewrites = True

    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, args, None, flags, {}, library=library)


def inner(function: Callable[..., Any], fastmath: Any) -> Any:
    """Let kernels call a function, which is lowered once for each set of types and inlined into them."""
    for_types = cache(lambda args: _lowered(function, args, fastmath))

    @extending.type_callable(function)
    def typed(_: Any) -> Any:
        def signature(*args: Any) -> Any:
            return for_types(tuple(map(types.unliteral, args))).signature

        typer: Any = signature
        typer.pysig = inspect.signature(function)
        return typer

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        result = for_types(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, args)

    return function


def _cache_for(function: Callable[..., Any]) -> KernelCache | None:
    """Return the function's cache, or None if there is nowhere to write one, so that each process must compile."""
    try:
        return KernelCache(function)
    except (RuntimeError, OSError):
        return None


def kernel(function: Callable[..., Any], fastmath: Any) -> Any:
    """Compile a function for Python to call, without the GIL, and keep its code on disk."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath, "pipeline_class": _KernelCompiler}
    compiled: Any = numba.jit(**options)(function)
    files = _cache_for(function)
    if files:
        compiled._cache = files
    return compiled


def _compile_c_library(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> Any:
    """Return a library in which `name` is a C function that calls `function`."""
    target = cpu_target.target_context
    library = target.codegen().create_library(name)
    lowered = _lowered(function, args, False)
    library.enable_object_caching()
    library.add_linking_library(lowered.library)

    kind = ir.FunctionType(ir.IntType(64), [target.get_value_type(arg) for arg in args])
    wrapper = ir.Function(library.create_ir_module(name), kind, name)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    _, result = target.call_internal_no_propagate(builder, lowered.fndesc, lowered.signature, list(wrapper.args))
    builder.ret(result)

    library.add_ir_module(wrapper.module)
    library.finalize()
    return library


def _c_library(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> Any:
    """Return the library of a C function, from the cache if it is there."""
    codegen = cpu_target.target_context.codegen()
    files = _cache_for(function)
    library = files.load(name, codegen, codegen.unserialize_library) if files else None
    if library is None:
        with _compiling():
            library = _compile_c_library(name, function, args)
        if files:
            files.save(name, codegen, library.serialize_using_object_code)
    return library


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    """Return the address of `function`, compiled once for these types with C's calling convention."""
    with global_compiler_lock:
        if name not in _ADDRESSES:
            _ADDRESSES[name] = _c_library(name, function, args).get_pointer_to_function(name)
        return _ADDRESSES[name]


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """Return a function that calls a kernel with these arguments, without looking at their types again."""
    return partial(compiled.compile(tuple(map(numba.typeof, args))), *args)
