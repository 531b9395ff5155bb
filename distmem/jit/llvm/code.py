"""Shorthand over LLVM's builder."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils

i1, i8, i16, i32, i64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
f32 = ir.FloatType()
f64 = ir.DoubleType()
Vector = ir.VectorType
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers do not pass the first argument


class Code:
    def __init__(self, builder: Any) -> None:
        self.b = builder

    def at(self, address: Any, index: Any, size: int = 1) -> Any:
        return self.b.add(address, self.b.mul(i64(index) if isinstance(index, int) else index, i64(size)))

    def _pointer(self, kind: Any, address: Any, offset: Any) -> Any:
        base = self.b.inttoptr(address, i8.as_pointer())
        byte = self.b.gep(base, [i64(offset) if isinstance(offset, int) else offset])
        return self.b.bitcast(byte, kind.as_pointer())

    def load(self, kind: Any, address: Any, offset: Any = 0) -> Any:
        return self.b.load(self._pointer(kind, address, offset), align=1)

    def store(self, value: Any, address: Any, offset: Any = 0) -> None:
        self.b.store(value, self._pointer(value.type, address, offset), align=1)

    def shuffle(self, left: Any, right: Any, picks: list[int]) -> Any:
        return self.b.shuffle_vector(left, right, ir.Constant(Vector(i32, len(picks)), picks))

    def splat(self, value: Any, width: int) -> Any:
        blank = ir.Constant(Vector(value.type, width), ir.Undefined)
        return self.shuffle(self.b.insert_element(blank, value, i32(0)), blank, [0] * width)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), args)

    def fma(self, x: Any, y: Any, total: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{x.type.count}f32", x.type, x, y, total)

    def greater(self, x: Any, y: Any) -> Any:
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def fold(self, join: Callable[[Any, Any], Any], values: Any) -> Any:
        """Join a vector's halves until one number is left."""
        while half := values.type.count // 2:
            values = join(*(self.shuffle(values, values, list(range(low, low + half))) for low in (0, half)))
        return self.b.extract_element(values, i32(0))

    def bits(self, flags: Any) -> Any:
        """A vector of flags as the low bits of an int64."""
        return self.b.zext(self.b.bitcast(flags, ir.IntType(flags.type.count)), i64)

    def if_any(self, flags: Any) -> Any:
        return self.b.if_then(self.b.icmp_unsigned("!=", self.bits(flags), i64(0)), likely=False)

    def variable(self, start: Any) -> Any:
        return cgutils.alloca_once_value(self.b, start)
