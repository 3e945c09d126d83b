"""NumPy's universal functions, and others that work on one element at a time."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, DTYPES, INT, ONE, REAL, ZERO, Node, apply, constant, equal, less, select
from flightsw.jit.tracer.library.table import traces
from flightsw.jit.tracer.refusal import FIXED_SHAPES, Refusal
from flightsw.jit.tracer.values import array, converted, each, kind_of, operand, reals, resolve, result

_HIGHEST_MULTIPLIED = 8


def is_nan(x: Node) -> Node:
    return ~equal(x, x) if x.kind == REAL else graph.FALSE


def is_finite(x: Node) -> Node:
    return less(abs(x), constant(math.inf)) if x.kind == REAL else graph.TRUE


def maximum(a: Node, b: Node) -> Node:
    return select(less(b, a) | is_nan(a), a, b)


def minimum(a: Node, b: Node) -> Node:
    return select(less(a, b) | is_nan(a), a, b)


def sign(x: Node) -> Node:
    zero, one = constant(0, x.kind), constant(1, x.kind)
    return select(less(zero, x), one, select(less(x, zero), -one, abs(x)))


def power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.detail == 0.5:
        return apply("sqrt", x)
    if y.op == "const" and y.detail % 1 == 0 and abs(y.detail) <= (_HIGHEST_MULTIPLIED if x.kind == REAL else 63):
        whole = functools.reduce(operator.mul, [x] * abs(int(y.detail)), constant(1, x.kind))
        if y.detail >= 0 or x.kind == REAL:
            return whole if y.detail >= 0 else graph.divide(ONE, whole)
    if x.kind == INT and not (x.choices and y.choices):
        raise Refusal("an integer's power must be a constant that is not negative", "Write the base as a float: 2.0.")
    return apply("pow", x, y)


def _remainder(a: Node, b: Node) -> Node:
    if a.kind == INT:
        return apply("mod", a, b)
    rest = apply("fmod", a, b)
    return select(equal(rest, ZERO) | equal(less(b, ZERO), less(rest, ZERO)), rest, rest + b)


def _floor_divide(a: Node, b: Node) -> Node:
    if a.kind == INT:
        return apply("floordiv", a, b)
    return select(equal(b, ZERO), a / b, apply("rint", (a - _remainder(a, b)) / b))


def _truth(combine: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *args: combine(*(graph.convert(arg, BOOL) for arg in args))


def _rounding(op: str) -> Callable[[Node], Node]:
    return lambda x: apply(op, x) if x.kind == REAL else x


UFUNCS: dict[Any, Callable[..., Node]] = {
    **{f: functools.partial(apply, name) for name, f in graph.LIBM.items() if isinstance(f, np.ufunc)},
    **{getattr(np, name): _rounding(name) for name in ("floor", "ceil", "trunc", "rint")},
    np.add: graph.add,
    np.subtract: graph.subtract,
    np.multiply: graph.multiply,
    np.divide: graph.divide,
    np.floor_divide: _floor_divide,
    np.remainder: _remainder,
    np.fmod: lambda a, b: apply("fmod", a, b) if a.kind == REAL else sign(a) * apply("mod", abs(a), abs(b)),
    np.power: power,
    np.float_power: power,
    np.negative: operator.neg,
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.absolute: abs,
    np.fabs: abs,
    np.sign: sign,
    np.sqrt: functools.partial(apply, "sqrt"),
    np.copysign: functools.partial(apply, "copysign"),
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: graph.convert(ONE / graph.convert(x, REAL), x.kind),
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / math.pi)),
    np.heaviside: lambda x, at_zero: select(equal(x, ZERO), at_zero, maximum(sign(x), ZERO)),
    np.maximum: maximum,
    np.minimum: minimum,
    np.fmax: lambda a, b: select(less(b, a) | is_nan(b), a, b),
    np.fmin: lambda a, b: select(less(a, b) | is_nan(b), a, b),
    np.less: less,
    np.less_equal: graph.at_most,
    np.greater: lambda a, b: less(b, a),
    np.greater_equal: lambda a, b: graph.at_most(b, a),
    np.equal: equal,
    np.not_equal: lambda a, b: ~equal(a, b),
    np.isnan: is_nan,
    np.isfinite: is_finite,
    np.isinf: lambda x: ~is_finite(x) & ~is_nan(x),
    np.logical_and: _truth(operator.and_),
    np.logical_or: _truth(operator.or_),
    np.logical_xor: _truth(functools.partial(apply, "xor")),
    np.logical_not: _truth(operator.invert),
    np.bitwise_and: lambda a, b: a & b if a.kind == BOOL else apply("and", a, b),
    np.bitwise_or: lambda a, b: a | b if a.kind == BOOL else apply("or", a, b),
    np.bitwise_xor: functools.partial(apply, "xor"),
    np.invert: operator.invert,
    np.left_shift: functools.partial(apply, "lshift"),
    np.right_shift: functools.partial(apply, "rshift"),
}


@functools.cache
def _kinds(ufunc: Any, given: tuple[str, ...]) -> list[str]:
    """Those in which NumPy takes each argument and gives the result."""
    return [kind_of(dtype) for dtype in ufunc.resolve_dtypes((*(np.dtype(DTYPES[kind]) for kind in given), None))]


def universal(ufunc: Any, *args: Any) -> Any:
    if len(args) != ufunc.nin:
        raise Refusal(f"{ufunc.__name__} is given {len(args)} arguments", "Name the output, as out=.")
    operands = [operand(arg) for arg in args]
    *taken, kind = _kinds(ufunc, tuple(kind for _, kind in operands))
    values = (converted(values, wanted) for (values, _), wanted in zip(operands, taken, strict=True))
    return result(each(UFUNCS[ufunc], *values), kind)


for _ufunc in UFUNCS:
    traces(_ufunc)(functools.partial(universal, _ufunc))


@traces(np.where)
def where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise Refusal("np.where with one argument gives a shape that depends on the data", FIXED_SHAPES)
    (yes, a), (no, b) = map(operand, choices)
    kind = graph.widest((a, b))
    return array(each(select, converted(operand(condition)[0], BOOL), converted(yes, kind), converted(no, kind)), kind)


@traces(np.clip)
def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = result(*operand(a))
    for ufunc, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if resolve(limit) is None else universal(ufunc, a, limit)
    return a


@traces(np.sinc)
def _sinc(x: Any) -> Any:
    def sinc(node: Node) -> Node:
        return select(equal(node, ZERO), ONE, apply("sin", node * math.pi) / (node * math.pi))

    return result(each(sinc, reals(x)), REAL)


@traces(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    values, kind = operand(a)
    scale = 10.0 ** abs(operator.index(decimals))
    up, down = (operator.mul, operator.truediv) if operator.index(decimals) >= 0 else (operator.truediv, operator.mul)
    return result(each(lambda x: down(apply("rint", up(x, scale)), scale), converted(values, REAL)), kind)


@traces(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    def replace(x: Node, nan: Node, high: Node, low: Node) -> Node:
        return select(is_finite(x), x, select(is_nan(x), nan, select(less(x, ZERO), low, high)))

    values, kind = operand(x)
    largest = float(np.finfo(float).max)
    limits = (largest if posinf is None else posinf, -largest if neginf is None else neginf)
    return result(each(replace, values, *map(reals, (nan, *limits))) if kind == REAL else values, kind)


@traces(np.isclose)
def is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    def close(a: Node, b: Node, relative: Node, absolute: Node) -> Node:
        return (graph.at_most(abs(a - b), absolute + relative * abs(b)) & is_finite(b)) | equal(a, b)

    return result(each(close, *map(reals, (a, b, rtol, atol))), BOOL)


@traces(np.interp)
def _interpolate(x: Any, xp: Any, fp: Any) -> Any:
    knots = list(zip(reals(xp), reals(fp), strict=True))

    def between(x: Node) -> Node:
        found = knots[0][1]
        for (x0, y0), (x1, y1) in zip(knots, knots[1:], strict=False):  # noqa: RUF007
            found = select(less(x, x0), found, (y1 - y0) / (x1 - x0) * (x - x0) + y0)
        return select(graph.at_most(knots[-1][0], x), knots[-1][1], found)

    return result(each(between, reals(x)), REAL)
