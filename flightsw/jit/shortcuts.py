"""Work that Numba repeats thousands of times for our code, done once. None of it changes what is compiled."""

import contextlib
import functools
import gc
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from numba.core import errors, targetconfig
from numba.core.types.functions import BaseFunction
from numba.core.types.npytypes import Record

_resolve_call = BaseFunction.get_call_type
_resolved: dict[Any, tuple[Any, Any]] = {}
_NO_COLOUR = SimpleNamespace(**dict.fromkeys(("code", "errmsg", "filename", "indicate", "highlight", "reset"), str))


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


_SHORTCUTS: tuple[tuple[Any, str, Any], ...] = (
    (BaseFunction, "get_call_type", _resolve_call_once),
    # Every pass spells out its arguments' types, and the bus has hundreds of fields.
    (Record, "__repr__", functools.cache(Record.__repr__)),
    # Every template that does not match makes an error message, and colouring one sets up the terminal.
    (errors, "_termcolor_inst", _NO_COLOUR),
)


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
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            if not gc.get_freeze_count():
                # This makes them old, so that only a full collection looks at them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
