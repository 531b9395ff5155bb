"""The function by which Python calls a kernel.

Numba has checked the arguments' types before it calls that function. So arrays and tuples are read straight from
their objects here, with no calls and no ways to fail, and LLVM drops whatever the kernel does not use.
"""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callwrapper, cgutils, pythonapi

from distmem.jit.llvm.code import Code, i64

_WORD = 8
# Where NumPy's C interface keeps an array's three pointers, in bytes from the start of its object.
_DATA_AT, _SHAPE_AT, _STRIDES_AT = (object.__basicsize__ + _WORD * place for place in (0, 2, 3))


def _read_array(context: Any, builder: Any, kind: Any, given: Any) -> Any:
    code = Code(builder)
    start = builder.ptrtoint(given, i64)
    shape, strides = (
        code.load(ir.ArrayType(i64, kind.ndim), code.load(i64, start, at)) for at in (_SHAPE_AT, _STRIDES_AT)
    )
    owner, _, _, _, data, *_ = context.get_value_type(kind).elements
    n_items = reduce(builder.mul, cgutils.unpack_tuple(builder, shape), i64(1))
    item_size = i64(context.get_abi_sizeof(data.pointee))
    fields = [owner(None), given, n_items, item_size, code.load(data, start, _DATA_AT), shape, strides]
    return cgutils.make_anonymous_struct(builder, fields)


def _read(api: Any, by_numba: Any, kind: Any, given: Any) -> Any:
    """Return Numba's `NativeValue` for a Python object of this type."""
    builder = api.builder
    if isinstance(kind, types.Array):
        return pythonapi.NativeValue(_read_array(api.context, builder, kind, given))
    if not isinstance(kind, types.BaseTuple):
        return by_numba(kind, given)

    start = builder.ptrtoint(given, i64)
    items = [
        _read(api, by_numba, each, Code(builder).load(api.pyobj, start, tuple.__basicsize__ + _WORD * place))
        for place, each in enumerate(kind.types)  # type: ignore[attr-defined]
    ]
    failed = reduce(builder.or_, [item.is_error for item in items], cgutils.false_bit)
    return pythonapi.NativeValue(api.context.make_tuple(builder, kind, [item.value for item in items]), failed)


class Wrapper(callwrapper.PyCallWrapper):
    """Writes the function by which Python calls a kernel."""

    def build_wrapper(self, api: Any, *args: Any) -> None:
        """Write its instructions."""
        api.to_native_value = partial(_read, api, api.to_native_value)
        api.reflect_native_value = lambda *_: None  # only lists and sets are ever copied back
        super().build_wrapper(api, *args)
