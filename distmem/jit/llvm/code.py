"""Shorthand over LLVM's instruction builder, for writing Numba intrinsics.

An intrinsic is a function that Numba calls while it compiles. It gets a typing context and the arguments' types, and
returns a signature and a function, here called `generate`, that emits the instructions.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils

i1 = ir.IntType(1)
i8 = ir.IntType(8)
i16 = ir.IntType(16)
i32 = ir.IntType(32)
i64 = ir.IntType(64)
f32 = ir.FloatType()
f64 = ir.DoubleType()
Vector = ir.VectorType
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers do not pass the first argument


def _as_value(number: Any) -> Any:
    """Turn a Python int into an LLVM constant, and leave an LLVM value as it is."""
    return i64(number) if isinstance(number, int) else number


class Code:
    """Emits instructions through the LLVM builder `b`. Addresses are int64 values, and offsets count bytes."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def at(self, address: Any, index: Any, size: int = 1) -> Any:
        """Return the address of item `index` in an array whose items have `size` bytes."""
        return self.b.add(address, self.b.mul(_as_value(index), i64(size)))

    def _pointer(self, kind: Any, address: Any, offset: Any) -> Any:
        base = self.b.inttoptr(address, i8.as_pointer())
        byte = self.b.gep(base, [_as_value(offset)])
        return self.b.bitcast(byte, kind.as_pointer())

    def load(self, kind: Any, address: Any, offset: Any = 0) -> Any:
        """Read a value of the LLVM type `kind` from memory, which need not be aligned."""
        return self.b.load(self._pointer(kind, address, offset), align=1)

    def store(self, value: Any, address: Any, offset: Any = 0) -> None:
        """Write a value to memory, which need not be aligned."""
        self.b.store(value, self._pointer(value.type, address, offset), align=1)

    def shuffle(self, left: Any, right: Any, picks: list[int]) -> Any:
        """Return a vector of the lanes `picks`, which count through `left` and then through `right`."""
        return self.b.shuffle_vector(left, right, ir.Constant(Vector(i32, len(picks)), picks))

    def splat(self, value: Any, width: int) -> Any:
        """Return a vector that has `value` in each of its `width` lanes."""
        blank = ir.Constant(Vector(value.type, width), ir.Undefined)
        return self.shuffle(self.b.insert_element(blank, value, i32(0)), blank, [0] * width)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        """Call LLVM's function `name`, which returns a value of the type `result`."""
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), args)

    def fma(self, x: Any, y: Any, total: Any) -> Any:
        """Return `x * y + total` for vectors of float32 or float64, fused where the CPU can."""
        element = "f64" if x.type.element == f64 else "f32"
        return self.call(f"llvm.fmuladd.v{x.type.count}{element}", x.type, x, y, total)

    def greater(self, x: Any, y: Any) -> Any:
        """Return the greater of two floats, lane by lane, and `y` where either is NaN."""
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def fold(self, join: Callable[[Any, Any], Any], values: Any) -> Any:
        """Join a vector's halves until one number is left, and return that."""
        while values.type.count > 1:
            half = values.type.count // 2
            low = self.shuffle(values, values, list(range(half)))
            high = self.shuffle(values, values, list(range(half, 2 * half)))
            values = join(low, high)
        return self.b.extract_element(values, i32(0))

    def bits(self, flags: Any) -> Any:
        """Return a vector of flags as the low bits of an int64."""
        return self.b.zext(self.b.bitcast(flags, ir.IntType(flags.type.count)), i64)

    def if_any(self, flags: Any) -> Any:
        """Return a context whose instructions run only if some flag is set, which is taken to be rare."""
        return self.b.if_then(self.b.icmp_unsigned("!=", self.bits(flags), i64(0)), likely=False)

    def variable(self, start: Any) -> Any:
        """Return a pointer to a new local variable that holds `start`."""
        return cgutils.alloca_once_value(self.b, start)
