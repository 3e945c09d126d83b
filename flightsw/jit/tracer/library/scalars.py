"""Python's own arithmetic and `math`, which raise where NumPy gives NaN, and count booleans as integers."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, INT, REAL, ZERO, Node, apply, constant, convert, equal, less
from flightsw.jit.tracer.library.elementwise import UFUNCS, is_finite, is_nan, universal
from flightsw.jit.tracer.library.table import traces
from flightsw.jit.tracer.memory import memory
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import Scalar, is_native, node_in, operand, reals, scalar

_DIVISIONS = (np.divide, np.floor_divide, np.remainder)
_LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)
_LARGEST_INTEGER = constant(2.0**63)


def _real(value: Any) -> Node:
    return convert(node_in(value), REAL)


def _python_raises(test: Node, error: Exception, native: bool | None) -> None:
    if native:
        memory().raise_if(test, error)
    elif memory().handlers and test is not graph.FALSE:
        raise Refusal(
            f"whether this raises {type(error).__name__} depends on whether its numbers are Python's or NumPy's",
            "Test the numbers with `if`, in place of `try`.",
        )


def arithmetic(ufunc: Any, *args: Any) -> Any:
    """An operator on single numbers."""
    flags = [is_native(arg) for arg in args]
    native = False if False in flags else None if None in flags else True
    if native is False:
        return universal(ufunc, *args)
    values = [node_in(arg) for arg in args]
    if all(node.kind == BOOL for node in values) and ufunc not in _LOGICAL:
        if native is None and ufunc not in (np.equal, np.not_equal):
            raise Refusal("Python's booleans and NumPy's differ here, and this may be either", "Use not, or, int().")
        values = [convert(node, INT) for node in values]
    x, y = convert(values[0], REAL), convert(values[-1], REAL)
    if ufunc in _DIVISIONS:
        _python_raises(equal(y, ZERO), ZeroDivisionError("division by zero"), native)
    if ufunc is np.power:
        _python_raises(less(y, ZERO) & equal(x, ZERO), ZeroDivisionError("zero to a negative power"), native)
        if values[1].kind == INT and values[1].op == "const" and values[1].detail < 0:
            values = [x, y]
    node = node_in(universal(ufunc, *(Scalar(node, False) for node in values)))
    if node.kind == INT and not node.choices and ufunc in (np.multiply, np.power, np.left_shift):
        size = x * apply("exp2", y) if ufunc is np.left_shift else UFUNCS[ufunc](x, y)
        # Python's integers would grow. Failing is better than wrapping round unseen.
        if native:
            memory().failure |= graph.at_most(_LARGEST_INTEGER, abs(size)) & memory().test
    return scalar(node, native)


def _checked(function: Callable[..., Node], *args: Any) -> Any:
    """`math` raises if its arguments are numbers and its result is not."""
    values = [_real(arg) for arg in args]
    node = function(*values)
    finite = functools.reduce(operator.and_, map(is_finite, values))
    memory().raise_if(finite & is_nan(node), ValueError("math domain error"))
    pole = function not in (UFUNCS[np.exp], UFUNCS[np.expm1], UFUNCS[np.sinh], UFUNCS[np.cosh], UFUNCS[np.power])
    memory().raise_if(finite & ~is_finite(node), ValueError("math domain error") if pole else OverflowError("math"))
    return scalar(node, True)


def _unchecked(function: Callable[..., Node], *args: Any) -> Any:
    return scalar(function(*map(_real, args)), True)


def _whole(op: str, x: Any) -> Any:
    node = node_in(x)
    if node.kind == REAL:
        memory().raise_if(is_nan(node), ValueError("cannot convert NaN to an integer"))
        memory().raise_if(~less(abs(node), _LARGEST_INTEGER), OverflowError("too large for an integer"))
        node = apply(op, node)
    return scalar(convert(node, INT), True)


for _name in (
    "asin",
    "acos",
    "acosh",
    "atanh",
    "exp",
    "expm1",
    "sinh",
    "cosh",
    "log2",
    "log10",
    "log1p",
    "pow",
    "fmod",
):
    traces(getattr(math, _name))(functools.partial(_checked, UFUNCS[getattr(np, _name)]))
for _name in ("sin", "cos", "tan", "atan", "atan2", "tanh", "asinh", "cbrt", "exp2", "fabs", "copysign", "radians"):
    traces(getattr(math, _name))(functools.partial(_unchecked, UFUNCS[getattr(np, _name)]))
for _name in ("degrees", "isnan", "isinf", "isfinite"):
    traces(getattr(math, _name))(functools.partial(_unchecked, UFUNCS[getattr(np, _name)]))
for _name in ("erf", "erfc"):
    traces(getattr(math, _name))(functools.partial(_unchecked, functools.partial(apply, _name)))
for _function, _name in ((math.floor, "floor"), (math.ceil, "ceil"), (math.trunc, "trunc"), (int, "trunc")):
    traces(_function)(functools.partial(_whole, _name))


@traces(math.sqrt)
def _sqrt(x: Any) -> Any:
    memory().raise_if(less(_real(x), ZERO), ValueError("math domain error"))
    return scalar(apply("sqrt", _real(x)), True)


@traces(math.log)
def _log(x: Any, base: Any = None) -> Any:
    natural = _checked(UFUNCS[np.log], x)
    return natural if base is None else arithmetic(np.divide, natural, _log(base))


@traces(math.hypot)
def _hypot(*coordinates: Any) -> Any:
    return scalar(functools.reduce(UFUNCS[np.hypot], map(_real, coordinates), ZERO), True)


@traces(math.dist)
def _distance(p: Any, q: Any) -> Any:
    return _hypot(*(scalar(a - b) for a, b in zip(reals(p), reals(q), strict=True)))


@traces(math.isclose)
def _is_close(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    x, y, relative, absolute = map(_real, (a, b, rel_tol, abs_tol))
    limits = (graph.at_most(abs(x - y), limit) for limit in (relative * abs(x), relative * abs(y), absolute))
    return scalar(equal(x, y) | (is_finite(x - y) & functools.reduce(operator.or_, limits)), True)


@traces(float)
def _float(x: Any) -> Any:
    return scalar(_real(x), True)


@traces(round)
def _round(number: Any, ndigits: Any = None) -> Any:
    if ndigits is not None:
        raise Refusal("round to decimal places cannot be compiled exactly", "Use np.round.")
    return _whole("rint", number)


def truth_of_numbers(value: Any) -> Node:
    values, _ = operand(value)
    if values.size != 1:
        raise Refusal(f"an array of shape {values.shape} is neither true nor false", "Use .any() or .all().")
    return convert(values.flat[0], BOOL)
