"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from distmem.kernels.cache import KernelCache
from distmem.kernels.inlining import KernelCompiler, inlined, lowered

# Without the runtime, passing arrays between kernels costs no reference counting.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_LOOSE = {"reassoc", "nsz", "contract"}
_ADDRESSES: dict[str, int] = {}


def kernel(function: Callable[..., Any], fastmath: Any = False) -> Any:
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath, "pipeline_class": KernelCompiler}
    compiled: Any = numba.jit(**options)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write a cache: compile in each process
        compiled._cache = KernelCache(function)
    return compiled


def inner(function: Callable[..., Any], fastmath: Any = False) -> Any:
    """For kernels to call. A real call would copy every array's header, which costs more than a recheck."""
    return inlined(function, _OPTIONS | {"fastmath": fastmath})


# For bounds, whose safety margins cover any order of summation. Never for answers.
loose_kernel, loose_inner = partial(kernel, fastmath=_LOOSE), partial(inner, fastmath=_LOOSE)


def _library(name: str, kind: ir.FunctionType, generate: Callable[..., Any]) -> Any:
    codegen, cache = cpu_target.target_context.codegen(), None
    with suppress(RuntimeError, OSError):
        cache = KernelCache(generate)
    if cache and (library := cache.load(name, codegen, codegen.unserialize_library)):
        return library
    library = codegen.create_library(name)
    library.enable_object_caching()
    function = ir.Function(library.create_ir_module(name), kind, name)
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(generate(library, builder, list(function.args)))
    library.add_ir_module(function.module)
    library.finalize()
    if cache:
        cache.save(name, codegen, library.serialize_using_object_code)
    return library


def c_function(name: str, kind: ir.FunctionType, generate: Callable[..., Any]) -> int:
    """The address of a function with C's calling convention, which lives as long as the process.

    `generate(library, builder, args)` writes its body and gives its result. `name` must tell it from every other.
    """
    name = f"distmem_{name}"
    with global_compiler_lock:
        if name not in _ADDRESSES:
            _ADDRESSES[name] = _library(name, kind, generate).get_pointer_to_function(name)
        return _ADDRESSES[name]


def c_function_of_words(function: Callable[..., int]) -> int:
    """The same, for a Python function from integers to an integer."""
    count, word = function.__code__.co_argcount, ir.IntType(64)

    def generate(library: Any, builder: Any, args: list[Any]) -> Any:
        result = lowered(function, (types.int64,) * count, _OPTIONS | {"fastmath": False})
        library.add_linking_library(result.library)
        return cpu_target.target_context.call_internal_no_propagate(builder, result.fndesc, result.signature, args)[1]

    return c_function(function.__name__, ir.FunctionType(word, [word] * count), generate)


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """For a call that is repeated: looking at the arguments' types takes longer than a small kernel does."""
    return partial(compiled.compile(tuple(map(numba.typeof, args))), *args)
