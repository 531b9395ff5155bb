"""Declaring kernels and their functions to Numba, and compiling them when they are first needed."""

import gc
import inspect
import threading
import time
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
from distmem.jit.internals.interpreting import interpret
from distmem.jit.internals.kernel_cache import KernelCache
from distmem.jit.internals.libraries import Finished, Unfinished
from distmem.jit.internals.lowering import call_inner
from distmem.jit.internals.pipeline import ShortCompiler

# Without the runtime, passing arrays between kernels costs no reference counting.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_Dispatcher: Any = CPUDispatcher  # Numba's type hints leave out its private parts
_ADDRESSES: dict[str, int] = {}  # of the C functions, by name
# Python is some hundred times slower than a kernel. It gets a call that it will finish in a moment, and only so many.
_MOST_INTERPRETED_BYTES = 1 << 17
_MOST_INTERPRETED_SECONDS = 0.1


class _CompileTime(threading.local):
    """How long this thread has been compiling."""

    seconds = 0.0


_compile_time = _CompileTime()


@contextmanager
def _compiling() -> Iterator[None]:
    """Tell a person why they wait. Python's collector of cycles waits too, since it would take a sixth of the time."""
    was_collecting = gc.isenabled()
    gc.disable()
    start = time.thread_time()
    try:
        with Stage("compile for this CPU, which is done only once", slow=True):
            yield
    finally:
        _compile_time.seconds += time.thread_time() - start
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

    def __init__(self, *args: Any) -> None:
        with _compiling():  # the first loads the rest of Numba
            super().__init__(*args)

    def compile_extra(self, function: Any) -> Any:
        self.state.library = Finished(self.state.targetctx.codegen(), function.__qualname__)
        with _compiling():
            return super().compile_extra(function)


class _Kernel(_Dispatcher):
    """A kernel. To other kernels it is an inner function: it gets machine code of its own only if Python calls it."""

    @property
    def _numba_type_(self) -> Any:
        self.typingctx.refresh()
        return self.typingctx.resolve_value_type(self.py_func)


def _n_bytes(value: Any) -> int:
    """Return the size of the arrays in a kernel's arguments."""
    return sum(map(_n_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


class _PlainKernel(_Kernel):
    """A kernel that Python runs itself while the work is small, unless it has been compiled before."""

    _seconds_in_python = 0.0

    def _compile_for_args(self, *args: Any) -> Any:
        """Return what is to be called with these arguments. Numba asks if it has no code for them in memory."""
        is_small = _n_bytes(args) <= _MOST_INTERPRETED_BYTES and self._seconds_in_python < _MOST_INTERPRETED_SECONDS
        if is_small and not self._is_saved(args):
            return self.in_python
        return super()._compile_for_args(*args)

    def _is_saved(self, args: tuple[Any, ...]) -> bool:
        files = self._cache
        return isinstance(files, KernelCache) and files.has(tuple(map(numba.typeof, args)), self.targetctx.codegen())

    def in_python(self, *args: Any) -> Any:
        """Run the kernel without compiling it."""
        start = time.thread_time() - _compile_time.seconds
        result = interpret(self.py_func, kernel, *args)
        self._seconds_in_python += time.thread_time() - _compile_time.seconds - start
        return result


def _cache_for(function: Callable[..., Any]) -> KernelCache | None:
    """Return the function's cache, or None if there is nowhere to write one, so that each process must compile."""
    try:
        return KernelCache(function)
    except (RuntimeError, OSError):
        return None


def kernel(function: Callable[..., Any], fastmath: Any = False, plain: bool = False) -> Any:
    """Compile a function for Python to call, without the GIL, and keep its code on disk."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath}
    kind = _PlainKernel if plain else _Kernel
    compiled: Any = kind(inner(function, fastmath, inline=False), {}, options, _KernelCompiler)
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
