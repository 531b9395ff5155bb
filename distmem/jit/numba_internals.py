"""Every use of Numba's private parts. If any of it fails, `jit` uses `numba_plain` instead.

They are used for two things.

- Compiling sooner. Numba would optimise each function and make its machine code, and then do so again within every
  caller. Functions that are only ever part of a kernel stay plain LLVM code here, until that kernel is compiled.
- A cache that hosts can share. Numba's own numbers its files in an index that writers race for, so one CPU can load
  another's code. Here a file's name says all that its code depends on, and a checksum covers name and code.
"""

import inspect
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import xxhash
from llvmlite import ir
from numba import extending, types
from numba.core import caching, compiler, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from distmem._progress import Stage
from distmem.files.atomic import publishing

# Without the runtime, passing arrays between kernels costs no reference counting.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_TOOLS = (numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
_ADDRESSES: dict[str, int] = {}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (distmem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _compiling() -> Stage:
    return Stage("compile for this CPU, which is done only once", slow=True)


class _OptimisedWhole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass


class _KernelCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _OptimisedWhole(target.codegen(), "kernel"), *rest)
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        with _compiling():
            return super().compile_extra(function)


class _Unfinished(_OptimisedWhole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _lowered(function: Callable[..., Any], args: tuple[Any, ...], fastmath: Any) -> Any:
    """Numba's result for these types of arguments, short of machine code."""
    flags: Any = compiler.Flags()
    options = _OPTIONS | {"fastmath": fastmath, "no_cpython_wrapper": True, "forceinline": True}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_rewrites = True
    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, args, None, flags, {}, library=library)


def inner(function: Callable[..., Any], fastmath: Any) -> Any:
    for_types = cache(lambda args: _lowered(function, args, fastmath))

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


def _file_of(module: str) -> Path:
    return _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")


@cache
def _imports(module: str) -> list[str]:
    """The modules of distmem that this one imports at its top."""
    found = []
    for package, names in _IMPORT.findall(_file_of(module).read_text(encoding="utf-8")):
        found += [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names) if name.islower())]
    return [each for each in found if _file_of(each).is_file()]


@cache
def _sources(module: str) -> str:
    """A checksum of all the code that a kernel in this module can hold: its own, and that of every import."""
    modules = [module] if module.startswith("distmem.") else []
    for each in modules:  # the list grows as it is read
        modules += [name for name in dict.fromkeys(_imports(each)) if name not in modules]
    return xxhash.xxh3_64_hexdigest(b"".join(_file_of(each).read_bytes() for each in sorted(modules)))


def _digest(*parts: bytes) -> bytes:
    return xxhash.xxh3_128_digest(b"\0".join(parts))


class _KernelCache(caching.FunctionCache):
    """Whatever goes wrong with a file costs a recompile."""

    def _file(self, signature: Any, codegen: Any) -> Path:
        function = self._py_func
        sources = _sources(function.__module__)
        key = repr((sources, _TOOLS, function.__module__, function.__name__, codegen.magic_tuple(), str(signature)))
        return Path(self.cache_path) / f"{function.__name__}-{_digest(key.encode()).hex()}.nbc"

    def load(self, signature: Any, codegen: Any, rebuild: Callable[[Any], Any]) -> Any:
        with suppress(Exception):
            file = self._file(signature, codegen)
            data = file.read_bytes()
            if data[:16] == _digest(file.name.encode(), data[16:]):
                return rebuild(pickle.loads(data[16:]))
        return None

    def save(self, signature: Any, codegen: Any, reduce: Callable[[], Any]) -> None:
        with suppress(Exception):
            file = self._file(signature, codegen)
            code = serialize.dumps(reduce())
            os.makedirs(file.parent, exist_ok=True)
            with publishing(str(file)) as out:
                out.write(_digest(file.name.encode(), code) + code)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first load all its own implementations, which takes 0.3 s. No kernel calls into them.
        return self.load(sig, target_context.codegen(), partial(self._impl.rebuild, target_context))

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            self.save(sig, data.codegen, partial(self._impl.reduce, data))


def kernel(function: Callable[..., Any], fastmath: Any) -> Any:
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath, "pipeline_class": _KernelCompiler}
    compiled: Any = numba.jit(**options)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write a cache: compile in each process
        compiled._cache = _KernelCache(function)
    return compiled


def _library(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> Any:
    target = cpu_target.target_context
    kept = None
    codegen = target.codegen()
    with suppress(RuntimeError, OSError):
        kept = _KernelCache(function)
    if kept and (library := kept.load(name, codegen, codegen.unserialize_library)):
        return library
    with _compiling():
        library = codegen.create_library(name)
        result = _lowered(function, args, False)
        library.enable_object_caching()
        library.add_linking_library(result.library)
        kind = ir.FunctionType(ir.IntType(64), [target.get_value_type(each) for each in args])
        outer = ir.Function(library.create_ir_module(name), kind, name)
        builder = ir.IRBuilder(outer.append_basic_block())
        builder.ret(target.call_internal_no_propagate(builder, result.fndesc, result.signature, list(outer.args))[1])
        library.add_ir_module(outer.module)
        library.finalize()
    if kept:
        kept.save(name, codegen, library.serialize_using_object_code)
    return library


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    with global_compiler_lock:
        if name not in _ADDRESSES:
            _ADDRESSES[name] = _library(name, function, args).get_pointer_to_function(name)
        return _ADDRESSES[name]


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    return partial(compiled.compile(tuple(map(numba.typeof, args))), *args)
