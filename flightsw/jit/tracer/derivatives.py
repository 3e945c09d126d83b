"""Exact Jacobians, by forward differentiation of the graph."""

import math
from collections.abc import Callable
from typing import Any

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import ONE, REAL, ZERO, Node, apply, equal, select
from flightsw.jit.tracer.library.elementwise import power, sign
from flightsw.jit.tracer.loops import UNROLLED, nodes
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import array, each, reals, result


def _over(numerator: Any, denominator: Node) -> Any:
    """At the origin a length has no slope. Zero is right for every smooth function of it, such as its cosine."""
    return select(equal(denominator, ZERO), ZERO, numerator / denominator)


def _root(x: Node) -> Node:
    return apply("sqrt", x)


# The slope against each argument, from the result and the arguments.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (ONE, ONE),
    "sub": lambda y, a, b: (ONE, -ONE),
    "mul": lambda y, a, b: (b, a),
    "truediv": lambda y, a, b: (ONE / b, -y * (ONE / b)),
    "neg": lambda y, x: (-ONE,),
    "seed": lambda y, x: (ONE,),
    "abs": lambda y, x: (sign(x),),
    "sqrt": lambda y, x: (_over(0.5, y),),
    "cbrt": lambda y, x: (y / (x * 3.0),),
    "sin": lambda y, x: (apply("cos", x),),
    "cos": lambda y, x: (-apply("sin", x),),
    "tan": lambda y, x: (y * y + 1.0,),
    "asin": lambda y, x: (ONE / _root(1.0 - x * x),),
    "acos": lambda y, x: (-ONE / _root(1.0 - x * x),),
    "atan": lambda y, x: (ONE / (x * x + 1.0),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, x: (apply("cosh", x),),
    "cosh": lambda y, x: (apply("sinh", x),),
    "tanh": lambda y, x: (1.0 - y * y,),
    "asinh": lambda y, x: (ONE / _root(x * x + 1.0),),
    "acosh": lambda y, x: (ONE / _root(x * x - 1.0),),
    "atanh": lambda y, x: (ONE / (1.0 - x * x),),
    "exp": lambda y, x: (y,),
    "exp2": lambda y, x: (y * math.log(2),),
    "expm1": lambda y, x: (y + 1.0,),
    "log": lambda y, x: (ONE / x,),
    "log2": lambda y, x: (math.log2(math.e) / x,),
    "log10": lambda y, x: (math.log10(math.e) / x,),
    "log1p": lambda y, x: (ONE / (x + 1.0),),
    "erf": lambda y, x: (apply("exp", -x * x) * (2 / math.sqrt(math.pi)),),
    "erfc": lambda y, x: (apply("exp", -x * x) * (-2 / math.sqrt(math.pi)),),
    "pow": lambda y, a, b: (b * power(a, b - 1.0), y * apply("log", a)),
    "hypot": lambda y, a, b: (_over(a, y), _over(b, y)),
    "fmod": lambda y, a, b: (ONE, -apply("trunc", a / b)),
    "copysign": lambda y, a, b: (sign(a) * sign(y), ZERO),
    **dict.fromkeys(("floor", "ceil", "trunc", "rint", "convert"), lambda y, x: (ZERO,)),
}


def traced_jacobian(f: Callable[..., Any], x: Any, *args: Any) -> Any:
    at = reals(x)
    # New nodes, so that another use of the same number inside `f` counts as a constant.
    seeds = each(lambda node: Node("seed", REAL, (node,)), at)
    outermost = UNROLLED not in graph.shared
    graph.shared[UNROLLED] = True
    values = reals(f(result(seeds, REAL), *args))
    if outermost:
        del graph.shared[UNROLLED]
    slopes = {seed: [ONE if other is seed else ZERO for other in seeds.flat] for seed in seeds.flat}
    plain = dict(zip(seeds.flat, at.flat, strict=True))
    flat = [ZERO] * at.size
    for node in graph.reachable(values.flat, after=max(seed.serial for seed in seeds.flat)):
        if not any(arg in plain for arg in node.args):
            continue
        if node.kind == REAL and node.op != "select" and node.op not in _SLOPES:
            raise Refusal("jacobian cannot go through eigh, svd, pinv or expm", "Work that out before, or by hand.")
        given = [plain.get(arg, arg) for arg in node.args]
        plain[node] = given[0] if node.op == "seed" else graph.rebuild(node, given)
        columns = zip(*(slopes.get(arg, flat) for arg in node.args), strict=True)
        if node.op == "select":
            slopes[node] = [select(given[0], yes, no) for _, yes, no in columns]
        elif node.kind == REAL:
            factors = _SLOPES[node.op](plain[node], *given)
            terms = (zip(factors, column, strict=True) for column in columns)
            slopes[node] = [sum((a * b for a, b in pairs if b is not ZERO), ZERO) for pairs in terms]
    return array(
        nodes((slope for node in values.flat for slope in slopes.get(node, flat)), values.shape + at.shape), REAL
    )
