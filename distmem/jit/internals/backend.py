"""Declaring kernels and their functions to Numba, and compiling them when they are first needed."""

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target

from distmem._progress import Stage
from distmem.jit.internals.kernel_cache import KernelCache
from distmem.jit.internals.libraries import Finished, Unfinished
from distmem.jit.internals.lowering import call_inner
from distmem.jit.internals.pipeline import ShortCompiler

# Without the runtime, passing arrays between kernels costs no reference counting.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_ADDRESSES: dict[str, int] = {}  # of the C functions, by name


@contextmanager
def _compiling() -> Iterator[None]:
    """Tell a person why they wait. Python's collector of cycles waits too, since it would take a sixth of the time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with Stage("compile for this CPU, which is done only once", slow=True):
            yield
    finally:
        if was_collecting:
            gc.enable()


def _lowered(function: Callable[..., Any], args: tuple[Any, ...], fastmath: Any, inline: bool) -> Any:
    """Compile a function for these types of arguments, short of machine code, and return Numba's result."""
    flags: Any = compiler.Flags()
    options = _OPTIONS | {"fastmath": fastmath, "no_cpython_wrapper": True, "forceinline": inline}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True

    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, args, None, flags, {}, library, ShortCompiler)


def inner(function: Callable[..., Any], fastmath: Any, inline: bool = True) -> Any:
    """Let kernels call a function, which is lowered once for each set of types and becomes part of them."""
    for_types = cache(lambda args: _lowered(function, args, fastmath, inline))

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
        status, value = call_inner(context, builder, result.fndesc, args)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return value

    return function


class _KernelCompiler(ShortCompiler):
    """The compiler of a whole kernel, with a line of progress."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = Finished(self.state.targetctx.codegen(), function.__qualname__)
        with _compiling():
            return super().compile_extra(function)


class _Kernel(CPUDispatcher):
    """A kernel. To other kernels it is an inner function: it gets machine code of its own only if Python calls it."""

    @property
    def _numba_type_(self) -> Any:
        self.typingctx.refresh()
        return self.typingctx.resolve_value_type(self.py_func)


def _cache_for(function: Callable[..., Any]) -> KernelCache | None:
    """Return the function's cache, or None if there is nowhere to write one, so that each process must compile."""
    try:
        return KernelCache(function)
    except (RuntimeError, OSError):
        return None


def kernel(function: Callable[..., Any], fastmath: Any) -> Any:
    """Compile a function for Python to call, without the GIL, and keep its code on disk."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath}
    compiled: Any = _Kernel(inner(function, fastmath, inline=False), {}, options, _KernelCompiler)
    files = _cache_for(function)
    if files:
        compiled._cache = files
    return compiled


def _compile_c_library(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> Any:
    """Return a library in which `name` is a C function that calls `function`."""
    target = cpu_target.target_context
    library = Finished(target.codegen(), name)
    lowered = _lowered(function, args, False, inline=True)
    library.add_linking_library(lowered.library)

    kind = ir.FunctionType(ir.IntType(64), [target.get_value_type(arg) for arg in args])
    wrapper = ir.Function(library.create_ir_module(name), kind, name)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    _, result = call_inner(target, builder, lowered.fndesc, wrapper.args)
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
