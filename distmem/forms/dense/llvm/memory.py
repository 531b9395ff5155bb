"""Raw memory that threads share, and calls into the C library."""

from typing import Any

from llvmlite import ir
from numba.core import types

from distmem.jit.llvm.code import f64, i64, intrinsic


@intrinsic
def words(_: Any, address: Any) -> Any:
    return types.CPointer(types.int64)(types.int64), lambda _, b, __, args: b.inttoptr(args[0], i64.as_pointer())


@intrinsic
def floats(_: Any, address: Any) -> Any:
    return types.CPointer(types.float64)(types.int64), lambda _, b, __, args: b.inttoptr(args[0], f64.as_pointer())


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """A C function of up to four integers or pointers. The registers of any further ones are ignored."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.call(b.inttoptr(args[0], ir.FunctionType(i64, [i64] * 4).as_pointer()), args[1:])

    return types.int64(*[types.int64] * 5), generate


@intrinsic
def acquire(_: Any, address: Any) -> Any:
    """Load a word. Whatever was written before it was published can then be read."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.load_atomic(b.inttoptr(args[0], i64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def publish(_: Any, address: Any, value: Any) -> Any:
    """Store a word where there is 0, and say whether that was so."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.extract_value(b.cmpxchg(b.inttoptr(args[0], i64.as_pointer()), i64(0), args[1], "seq_cst"), 1)

    return types.boolean(types.int64, types.int64), generate


@intrinsic
def take_number(_: Any, address: Any) -> Any:
    """Add 1 to a word, and return what it was."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.atomic_rmw("add", b.inttoptr(args[0], i64.as_pointer()), i64(1), "monotonic")

    return types.int64(types.int64), generate
