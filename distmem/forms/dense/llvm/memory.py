"""Intrinsics for raw memory, which threads may share, and for calls into the C library."""

from typing import Any

from llvmlite import ir
from numba.core import types

from distmem.jit.llvm.code import f64, i64, intrinsic


@intrinsic
def words(_: Any, address: Any) -> Any:
    """Return a pointer to the int64 words at this address, which can be indexed."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.inttoptr(args[0], i64.as_pointer())

    return types.CPointer(types.int64)(types.int64), generate


@intrinsic
def floats(_: Any, address: Any) -> Any:
    """Return a pointer to the float64 numbers at this address, which can be indexed."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.inttoptr(args[0], f64.as_pointer())

    return types.CPointer(types.float64)(types.int64), generate


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Call the C function at this address with four integers or pointers. One that takes fewer ignores the rest."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(i64, [i64] * 4).as_pointer()), args[1:])

    return types.int64(*[types.int64] * 5), generate


@intrinsic
def acquire(_: Any, address: Any) -> Any:
    """Load a word. Whatever was written before it was published can then be read."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], i64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def publish(_: Any, address: Any, value: Any) -> Any:
    """Store a word where there is 0, and say whether that was so."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        pointer = builder.inttoptr(args[0], i64.as_pointer())
        outcome = builder.cmpxchg(pointer, i64(0), args[1], "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(types.int64, types.int64), generate


@intrinsic
def take_number(_: Any, address: Any) -> Any:
    """Add 1 to a word, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(args[0], i64.as_pointer()), i64(1), "monotonic")

    return types.int64(types.int64), generate
