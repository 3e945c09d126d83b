"""A NumPy function that compiled steps can call. The tracer itself is imported only when one is compiled."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
from numba.core.extending import _Intrinsic

from flightsw.jit.fingerprint import fingerprint

F = TypeVar("F", bound=Callable[..., Any])


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) or np.ndim(value) else value


def _reach(value: Any, seen: set[int]) -> bytes:
    """What `fingerprint` leaves out, because Numba could not have compiled it: classes, objects and dicts."""
    if id(value) in seen:
        return b""
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return repr((value.shape, value.dtype)).encode() + value.tobytes()
    if isinstance(value, dict | list | tuple):
        parts = [*value, *value.values()] if isinstance(value, dict) else list(value)
        return b"(" + b",".join(repr(p).encode() if np.isscalar(p) else _reach(p, seen) for p in parts) + b")"
    home = getattr(
        inspect.getmodule(value if callable(value) or inspect.ismodule(value) else type(value)), "__file__", ""
    )
    if isinstance(value, property | staticmethod | classmethod):
        return _reach(getattr(value, "fget", None) or value.__func__, seen)  # type: ignore[union-attr]
    if not isinstance(value, FunctionType) and (not home or "site-packages" in home or "/lib/python" in home):
        return b""
    if isinstance(value, FunctionType):
        names = [name for name in value.__globals__ if name in _names(value.__code__)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        library = "site-packages" in value.__code__.co_filename
        return b"" if library else fingerprint(value) + _reach([*map(value.__globals__.get, names), *cells], seen)
    own = {name: item for name, item in getattr(value, "__dict__", {}).items() if name[:2] != "__" or callable(item)}
    return _reach([own, getattr(value, "__bases__", type(value))], seen)


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))


class _Stamp:
    """Its text goes into the cache key of each caller, and is worked out only then."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __repr__(self) -> str:
        sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
        return hashlib.sha256(b"".join(sources) + _reach(self.function, set())).hexdigest()


class _NumpyFunction(_Intrinsic):  # type: ignore[misc]
    plain: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return _as_tuples(self.plain(*(np.array(arg) if isinstance(arg, tuple) else arg for arg in args)))


def numpy_function(function: F) -> F:
    """Let a step call a function that is written in plain NumPy.

    It takes numbers, tuples and whole array fields, and may write to those fields. Arrays come back as tuples.
    """
    stamp = _Stamp(function)

    def typed(context: Any, *args: Any) -> Any:
        from flightsw.jit.tracer.code.intrinsic import typed_call

        return typed_call(stamp.function, args)

    made = _NumpyFunction(function.__name__, typed)
    made.plain = function
    made._register()
    return cast(F, made)
