"""A library function's arguments, in the one form that its traced stand-in takes."""

import contextlib
import functools
import inspect
from typing import Any

import numpy as np

from flightsw.jit.tracer.library.structure import copy

# These let SciPy skip a check or a copy, and never change a result.
_HINTS = ("check_finite", "overwrite_a", "overwrite_b", "overwrite_ab")
_RECKON_IN_DTYPE = (np.sum, np.prod, np.mean, np.var, np.std, np.trace, np.cumsum, np.cumprod)


@functools.cache
def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    with contextlib.suppress(TypeError, ValueError):
        return dict(inspect.signature(function).parameters)
    return {}


def _is_default(value: Any, parameter: inspect.Parameter | None) -> bool:
    plain = value is None or type(value) in (bool, str)
    return bool(parameter and plain and type(value) is type(parameter.default) and value == parameter.default)


def in_one_form(function: Any, args: list[Any], options: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """What is required goes by position, an output goes by name, and a keyword that changes nothing goes."""
    args, is_ufunc = list(args), isinstance(function, np.ufunc)
    parameters = _parameters(function) if options else {}
    options = {k: v for k, v in options.items() if k not in _HINTS and not _is_default(v, parameters.get(k))}
    for name, parameter in list(parameters.items())[len(args) :]:
        if name not in options or parameter.default is not parameter.empty:
            break
        args.append(options.pop(name))
    if (is_ufunc and len(args) == function.nin + 1) or (function is np.clip and len(args) == 4):
        options["out"] = args.pop()
    if (is_ufunc or function in _RECKON_IN_DTYPE) and np.dtype(options.get("dtype") or bool) == float:
        count = len(args) if is_ufunc else 1
        args[:count] = [copy(arg, float) for arg in args[:count]]
        del options["dtype"]
    return args, options
