"""The few of Numba's passes that a kernel needs."""

from functools import cache
from typing import Any

from numba.core import compiler, ir, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass

from distmem.jit.internals.lowering import InnerLower, KernelLower
from distmem.jit.llvm.primitives import greater, lesser

_CHOOSERS = {min: lesser, max: greater}


@register_pass(mutates_CFG=False, analysis_only=False)
class _ChooseDirectly(FunctionPass):
    """Replaces `min` and `max` of two numbers, which Numba would compile apart for each pair of types."""

    _name = "distmem_choose_directly"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                function, *others = state.func_ir._definitions[call.func.name]
                is_global = isinstance(function, ir.Global) and not others
                if is_global and function.value in _CHOOSERS and len(call.args) == 2:
                    function.value = _CHOOSERS[function.value]
                    function.name = function.value.__name__  # Numba refuses a built-in's name for anything else
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _LowerKernel(typed_passes.NativeLowering):
    _name = "distmem_lower_kernel"
    lowering_class = KernelLower


@register_pass(mutates_CFG=True, analysis_only=False)
class _LowerInner(typed_passes.NativeLowering):
    _name = "distmem_lower_inner"
    lowering_class = InnerLower


class _Remembering:
    """Numba's typing context, but it works out only once what a function gives for some types of arguments."""

    def __init__(self, typing: Any) -> None:
        self._typing = typing
        self._resolve = cache(lambda function, args: typing.resolve_function_type(function, args, {}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._typing, name)

    def resolve_function_type(self, function: Any, args: Any, named: Any) -> Any:
        if named:
            return self._typing.resolve_function_type(function, args, named)
        return self._resolve(function, tuple(args))


_remembering = cache(_Remembering)


class ShortCompiler(compiler.CompilerBase):
    """Numba's compiler, without the passes for what no kernel has, such as closures, arrays' arithmetic and freeing."""

    def define_pipelines(self) -> list[Any]:
        """List the passes."""
        self.state.typingctx = _remembering(self.state.typingctx)
        self.state.targetctx = self.state.targetctx.subtarget(typing_context=self.state.typingctx)
        manager = PassManager("kernel")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            _ChooseDirectly,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            _LowerInner if self.state.flags.no_cpython_wrapper else _LowerKernel,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(each)
        manager.finalize()
        return [manager]
