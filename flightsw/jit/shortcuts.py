"""Work that Numba repeats thousands of times for our code, done once. None of it changes what is compiled."""

import contextlib
import functools
import gc
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any

from llvmlite.ir import Type
from numba.core import errors, ir, rewrites, targetconfig
from numba.core.cpu import CPUContext
from numba.core.typed_passes import NopythonRewrites
from numba.core.types.functions import BaseFunction
from numba.core.types.npytypes import Record
from numba.core.untyped_passes import InlineClosureLikes

_resolve_call = BaseFunction.get_call_type
_inline_closures, _rewrite = InlineClosureLikes.run_pass, NopythonRewrites.run_pass
_load_registries = CPUContext.load_additional_registries
_resolved: dict[Any, tuple[Any, Any]] = {}
_has_frozen = False
_HOLDERS = (ir.Inst, list, tuple, dict)


def _resolve_call_once(function: Any, context: Any, arguments: Any, named: Any) -> Any:
    """Inference tries every template of an operator anew, for each use and in each of its rounds."""
    if named or getattr(function.typing_key, "__module__", "") != "_operator":
        return _resolve_call(function, context, arguments, named)
    flags: Any = targetconfig.ConfigStack.top_or_none()
    key = function, context, tuple(arguments), flags and frozenset(map(str, flags._values.items()))
    if key not in _resolved:
        signature: Any = _resolve_call(function, context, arguments, named)
        _resolved[key] = signature, function._impl_keys[signature.args]
    signature, implementation = _resolved[key]
    function._impl_keys[signature.args] = implementation
    return signature


def _inline_closures_if_any(step: Any, state: Any) -> Any:
    code = state.func_id.code
    may_have = state.flags.nrt or "reduce" in code.co_names or CodeType in map(type, code.co_consts)
    return _inline_closures(step, state) if may_have else False


def _rewrite_without_lifetimes(step: Any, state: Any) -> Any:
    """Only the fusing of array expressions needs the variables' lifetimes, and those expressions allocate."""
    if state.flags.nrt:
        return _rewrite(step, state)
    rewrites.rewrite_registry.apply("after-inference", state)
    return True


def _load_registries_without_blas(context: Any) -> None:
    """Numba imports SciPy's BLAS only to see that it is there, which it is. What uses it checks again."""
    if "numba.np.arraymath" not in sys.modules:
        from numba.np import linalg

        check, linalg.ensure_blas = linalg.ensure_blas, lambda: None
        try:
            import numba.np.arraymath  # noqa: F401
        finally:
            linalg.ensure_blas = check
    _load_registries(context)


def _variables_in(instruction: Any, value: Any) -> list[Any]:
    if isinstance(value, ir.Var):
        return [value]
    if isinstance(value, ir.Inst):
        return value.list_vars()  # type: ignore[no-any-return]
    found = []
    for member in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        if isinstance(member, ir.Var):
            found.append(member)
        elif isinstance(member, _HOLDERS):
            found += _variables_in(instruction, member)
    return found


_SHORTCUTS: list[tuple[Any, str, Any]] = [
    (BaseFunction, "get_call_type", _resolve_call_once),
    (InlineClosureLikes, "run_pass", _inline_closures_if_any),
    (NopythonRewrites, "run_pass", _rewrite_without_lifetimes),
    (CPUContext, "load_additional_registries", _load_registries_without_blas),
    (ir.Inst, "_rec_list_vars", _variables_in),
    # Every pass spells out its arguments' types, and the bus has hundreds of fields.
    (Record, "__repr__", functools.cache(Record.__repr__)),
    # Each size costs a module for LLVM to parse.
    (Type, "get_abi_size", functools.cache(Type.get_abi_size)),
]
if hasattr(errors, "HighlightColorScheme"):
    # Every template that does not match makes an error message, and colouring one sets up the terminal.
    _SHORTCUTS.append((errors.HighlightColorScheme, "_markup", lambda scheme, text, *style: text))


@contextlib.contextmanager
def shortcuts() -> Iterator[None]:
    """Hold Numba's lock meanwhile."""
    before = [vars(owner)[name] for owner, name, _ in _SHORTCUTS]
    for owner, name, quicker in _SHORTCUTS:
        setattr(owner, name, quicker)
    try:
        with _no_collection():
            yield
    finally:
        for (owner, name, _), original in zip(_SHORTCUTS, before, strict=True):
            setattr(owner, name, original)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects, which the garbage collector would go through again and again."""
    global _has_frozen
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            # Counting walks through every frozen object, so one sight of them must do.
            _has_frozen = _has_frozen or gc.get_freeze_count() > 0
            if not _has_frozen:
                # This makes them old, so that only a full collection looks at them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
