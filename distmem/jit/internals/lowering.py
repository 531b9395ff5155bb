"""From a function's typed code to LLVM code, in fewer instructions than Numba takes.

Numba copies an array's whole header to the stack to read one item, and takes every argument apart for a call. LLVM
removes all that again, but writing, parsing and removing it is most of the work of compiling. So the commonest
operations are written out directly here, with the same meaning. All others are left to Numba.
"""

import operator
from collections import defaultdict
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import analysis, callconv, cgutils, lowering
from numba.core import ir as numba_ir

from distmem.jit.internals.wrapping import Wrapper
from distmem.jit.llvm.code import i64

# The places of the fields in Numba's records of an array, and of an iterator over a range.
_N_ITEMS, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)
_NEXT, _STOP, _STEP, _N_LEFT = range(4)


class _WholeValues:
    """Passes each argument as one LLVM value. It stands in for Numba's `ArgPacker`."""

    def __init__(self, context: Any, kinds: Any) -> None:
        self.argument_types = [context.get_value_type(kind) for kind in kinds]

    def as_arguments(self, builder: Any, values: Any) -> Any:
        return values

    from_arguments = as_arguments


class _InnerConvention(callconv.CPUCallConv):
    def _get_arg_packer(self, argtypes: Any) -> Any:
        return _WholeValues(self.context, argtypes)


def _declare_inner(context: Any, module: Any, description: Any) -> Any:
    kind = _InnerConvention(context).get_function_type(description.restype, description.argtypes)
    function = cgutils.get_or_insert_function(module, kind, description.mangled_name)
    if description.inline:
        function.attributes.add("alwaysinline")
    return function


def call_inner(context: Any, builder: Any, description: Any, args: Any) -> tuple[Any, Any]:
    """Call a function that `InnerLower` wrote. Return Numba's status of the call, and the result."""
    function = _declare_inner(context, builder.module, description)
    return _InnerConvention(context).call_function(builder, function, description.restype, description.argtypes, args)


def _is_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


def _parts(kind: Any) -> list[Any]:
    """Return the types in a tuple's type, or else just the type."""
    return list(kind) if _is_tuple(kind) else [kind]


def _is_by_integers(array: Any, index: Any) -> bool:
    """Say whether these are the types of a C-contiguous array, and of an integer or a tuple of them."""
    is_plain = isinstance(array, types.Array) and array.layout == "C" and array.aligned
    return is_plain and all(isinstance(kind, types.Integer) for kind in _parts(index))


class KernelLower(lowering.Lower):
    """Writes the LLVM code of a function that Python calls."""

    def _find_singly_assigned_variable(self) -> None:
        """Find the variables that need no place on the stack: they are set once, on every way to each use."""
        set_in = defaultdict(list)
        for label, block in self.blocks.items():
            for assignment in block.find_insts(numba_ir.Assign):
                set_in[assignment.target.name].append(label)
        names = {name for name, labels in set_in.items() if len(labels) == 1}

        dominators = analysis.compute_cfg_from_blocks(self.blocks).dominators()
        for label, used in analysis.compute_use_defs(self.blocks).usemap.items():
            earlier = {each for each in dominators.get(label, ()) if each < label}  # blocks are written in order
            names -= {name for name in used & names if set_in[name][0] not in earlier}
        self._singly_assigned_vars = names
        self._blk_local_varmap: dict[str, Any] = {}

    def post_lower(self) -> None:
        """Keep LLVM from unrolling the `for` loops of unknown length. That is slow to compile, and runs no faster."""
        super().post_lower()
        setting = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for label, block in self.blocks.items():
            if any(block.find_exprs("iternext")):
                loop = self.module.add_metadata([str(label)])
                loop.operands = (loop, setting)  # LLVM knows a loop by a node that refers to itself
                for end in self.function.blocks:
                    if end.is_terminated and end.terminator.operands == [self.blkmap[label]]:
                        end.terminator.set_metadata("llvm.loop", loop)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        """Write the function by which Python calls this one."""
        module = self.context.create_module("wrapper")
        function = self.context.declare_function(module, self.fndesc)
        Wrapper(self.context, module, function, self.fndesc, self.env, self.call_helper, release_gil).build()
        self.library.add_ir_module(module)

    def _place(self, array: Any, index: Any) -> Any:
        """Return a pointer to the first item of `array[index]`. A negative index counts from the end."""
        builder = self.builder
        header = self.loadvar(array.name)
        kinds = _parts(self.typeof(index.name))
        given = self.loadvar(index.name)
        indices = cgutils.unpack_tuple(builder, given) if _is_tuple(self.typeof(index.name)) else [given]

        offset = None
        for axis in range(self.typeof(array.name).ndim):
            length = builder.extract_value(header, [_SHAPE, axis])
            if offset is not None:
                offset = builder.mul(offset, length)
            if axis < len(indices):
                at = self.context.cast(builder, indices[axis], kinds[axis], types.int64)
                if kinds[axis].signed:
                    at = builder.select(builder.icmp_signed("<", at, i64(0)), builder.add(at, length), at)
                offset = at if offset is None else builder.add(offset, at)
        return builder.gep(builder.extract_value(header, _DATA), [offset])

    def _view(self, array: Any, start: Any, kind: Any) -> Any:
        """Return an array of the type `kind`, which has the last axes of `array` and begins at `start`."""
        builder = self.builder
        header = self.loadvar(array.name)
        axes = range(self.typeof(array.name).ndim)[-kind.ndim :]
        shape = [builder.extract_value(header, [_SHAPE, axis]) for axis in axes]
        strides = [builder.extract_value(header, [_STRIDES, axis]) for axis in axes]
        n_items = shape[0]
        for length in shape[1:]:
            n_items = builder.mul(n_items, length)
        owners = [builder.extract_value(header, place) for place in range(_N_ITEMS)]
        sizes = [n_items, builder.extract_value(header, _ITEM_SIZE)]
        layout = [cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)]
        return cgutils.make_anonymous_struct(self.builder, [*owners, *sizes, start, *layout])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        """Write `value[index]`."""
        kind = signature.return_type
        of_value = self.typeof(value.name)
        of_index = self.typeof(index.name)
        if _is_tuple(of_value) and isinstance(of_index, types.IntegerLiteral):
            place = range(len(of_value))[of_index.literal_value]
            kind = of_value[place]
            result = self.builder.extract_value(self.loadvar(value.name), place)
        elif not _is_by_integers(of_value, of_index):
            return super().lower_getitem(resty, expr, value, index, signature)
        elif isinstance(kind, types.Array):
            result = self._view(value, self._place(value, index), kind)
        else:
            result = self.context.unpack_value(self.builder, kind, self._place(value, index))
        return self.context.cast(self.builder, result, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> None:
        """Write `target[index] = value`."""
        array = self.typeof(target_var.name)
        index = self.typeof(index_var.name)
        if not _is_by_integers(array, index) or len(_parts(index)) < array.ndim:
            super().lower_setitem(target_var, index_var, value_var, signature)
            return
        kind = signature.args[2]
        value = self.context.cast(self.builder, self._cast_var(value_var, kind), kind, array.dtype)
        self.context.pack_value(self.builder, array.dtype, value, self._place(target_var, index_var))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Write an operator. A square is a product, and not a call."""
        signature = self.fndesc.calltypes[expr]
        is_square = op is operator.pow and self.typeof(expr.rhs.name) == types.literal(2)
        if is_square and isinstance(resty, types.Float):
            base = self._cast_var(expr.lhs, signature.return_type)
            return self.context.cast(self.builder, self.builder.fmul(base, base), signature.return_type, resty)

        typing = self.context.typing_context
        function = typing.resolve_value_type(op)
        write = self.context.get_function(function, typing.resolve_function_type(function, signature.args, {}))
        args = [self._cast_var(expr.lhs, signature.args[0]), self._cast_var(expr.rhs, signature.args[1])]
        return self.context.cast(self.builder, write(self.builder, args), signature.return_type, resty)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        """Write a call."""
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        if function is len and isinstance(self.typeof(expr.args[0].name), types.Array):
            length = self.builder.extract_value(self.loadvar(expr.args[0].name), [_SHAPE, 0])
            return self.context.cast(self.builder, length, types.int64, resty)
        return super().lower_call(resty, expr)

    def _counts_by_one(self, name: str) -> bool:
        """Say whether a variable is a range that was given no step."""
        made, *others = self.func_ir._definitions[name]
        if others or not isinstance(made, numba_ir.Expr) or made.op != "call":
            return False
        return getattr(self.typeof(made.func.name), "typing_key", None) is range and len(made.args) < 3

    def _start_loop(self, span: Any) -> Any:
        """Return an iterator over a range whose step is 1."""
        start = self.builder.extract_value(span, 0)
        stop = self.builder.extract_value(span, 1)
        following = cgutils.alloca_once_value(self.builder, start)
        n_left = cgutils.alloca_once_value(self.builder, self.builder.sub(stop, start))
        return cgutils.make_anonymous_struct(self.builder, [following, stop, i64(1), n_left])

    def _step_loop(self, iterator: Any) -> Any:
        """Return a range's next number, paired with whether it has one."""
        builder = self.builder
        following = builder.extract_value(iterator, _NEXT)
        n_left = builder.extract_value(iterator, _N_LEFT)
        number = builder.load(following)
        count = builder.load(n_left)
        goes_on = builder.icmp_signed(">", count, i64(0))
        with builder.if_then(goes_on):
            builder.store(builder.sub(count, i64(1), flags=["nsw"]), n_left)
            builder.store(builder.add(number, builder.extract_value(iterator, _STEP)), following)
        return cgutils.make_anonymous_struct(self.builder, [number, goes_on])

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """Write an expression."""
        if expr.op not in ("getattr", "getiter", "iternext", "pair_first", "pair_second"):
            return super().lower_expr(resty, expr)
        kind = self.typeof(expr.value.name)
        value = self.loadvar(expr.value.name)
        if expr.op == "getattr" and expr.attr == "shape" and isinstance(kind, types.Array):
            return self.builder.extract_value(value, _SHAPE)
        if expr.op == "getiter" and kind == types.range_state64_type and self._counts_by_one(expr.value.name):
            return self._start_loop(value)
        if expr.op == "iternext" and kind == types.range_iter64_type:
            return self._step_loop(value)
        if expr.op in ("pair_first", "pair_second"):
            return self.builder.extract_value(value, int(expr.op == "pair_second"))
        return super().lower_expr(resty, expr)


class InnerLower(KernelLower):
    """Writes the LLVM code of a function that only kernels call."""

    @property
    def call_conv(self) -> Any:
        """The way in which the function takes its arguments."""
        return _InnerConvention(self.context)

    def setup_function(self, fndesc: Any) -> None:
        """Begin the function."""
        self.function = _declare_inner(self.context, self.module, fndesc)
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = ir.IRBuilder(self.entry_block)
        self.call_helper = self.call_conv.init_call_helper(self.builder)
