"""Compile a function so that none of its arithmetic is in double precision.

Numba types a literal as a float64, and widens a float32 that meets one, or meets an integer. Here every real variable
is a float32 instead, so one source serves both precisions. Packets keep their types: a number narrows as it is read.
"""

from typing import Any

from numba.core import errors, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.typeinfer import TypeInferer
from numba.core.types import containers


def _narrowed(kind: Any) -> Any:
    if kind == types.float64:
        return types.float32
    if isinstance(kind, containers.BaseAnonymousTuple) and (members := [_narrowed(k) for k in kind]) != list(kind):
        return containers.BaseTuple.from_types(members)
    if isinstance(kind, types.Dispatcher) and hasattr(kind.dispatcher, "single"):
        return types.Dispatcher(kind.dispatcher.single)
    return kind


class _Inferer(TypeInferer):  # type: ignore[misc]
    def add_type(self, var: str, tp: Any, loc: Any, unless_locked: bool = False) -> None:
        super().add_type(var, _narrowed(tp), loc, unless_locked)

    def lock_type(self, var: str, tp: Any, loc: Any, **literal: Any) -> None:
        super().lock_type(var, _narrowed(tp), loc, **literal)

    def resolve_call(self, fnty: Any, pos_args: Any, kw_args: Any) -> Any:
        found = super().resolve_call(fnty, pos_args, kw_args)
        on_numbers = all(isinstance(kind, types.Number | types.Boolean) for kind in pos_args)
        widens = found is not None and types.float64 in (found.return_type, *found.args)
        if on_numbers and widens and not isinstance(fnty, types.Dispatcher):
            return super().resolve_call(fnty, (types.float32,) * len(pos_args), kw_args) or found
        return found


@register_pass(mutates_CFG=True, analysis_only=False)
class _SingleTypeInference(FunctionPass):  # type: ignore[misc]
    _name = "single_precision_type_inference"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        warnings = errors.WarningsFixer(errors.NumbaWarning)  # type: ignore[attr-defined]
        inferer = _Inferer(state.typingctx, state.func_ir, warnings)
        with state.typingctx.callstack.register(state.targetctx.target, inferer, state.func_id, state.args), warnings:
            for index, (name, kind) in enumerate(zip(state.func_ir.arg_names, state.args, strict=True)):
                inferer.seed_argument(name, index, kind)
            if state.return_type is not None:
                inferer.seed_return(state.return_type)
            inferer.build_constraint()
            state.typing_errors = inferer.propagate()
            state.typemap, state.return_type, state.calltypes = inferer.unify()
        return True


class SingleCompiler(CompilerBase):  # type: ignore[misc]
    """Numba's pipeline, with that one pass exchanged."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(_SingleTypeInference if p is NopythonTypeInference else p, d) for p, d in pipeline.passes]
        pipeline.finalize()
        return [pipeline]
