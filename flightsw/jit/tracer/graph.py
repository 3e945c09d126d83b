"""The expression graph that a trace builds. Equal nodes are shared, and constants, zeros and ones are folded."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, Final, TypeAlias

import numpy as np

from flightsw.jit.tracer.refusal import Refusal

Nodes: TypeAlias = Any
"""A NumPy array of nodes, whose elements NumPy's annotations cannot describe."""

BOOL: Final = "b"
INT: Final = "i"
REAL: Final = "f"
DTYPES: Final[dict[str, Any]] = {BOOL: np.bool_, INT: np.int64, REAL: np.float64}

LIBM: Final[dict[str, Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2", "hypot")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "pow", "cbrt", "fmod")},
    "erf": math.erf,
    "erfc": math.erfc,
}
_FOLD: Final[dict[str, Any]] = {
    **LIBM,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "floor", "ceil", "trunc", "rint", "copysign")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "xor")},
    **{name: getattr(operator, name) for name in ("truediv", "floordiv", "mod", "lshift", "rshift")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}
_COMPARISONS = ("lt", "le", "eq")
_COMMUTATIVE = ("add", "mul", "eq", "and", "or", "xor")
_MOST_NODES = 1_000_000
# Arithmetic on an integer with this few possible values is done on each, so that it can still serve as an index.
_MOST_CHOICES = 16


class Node:
    """One number. `detail` is a constant's value, or the (place, index) of a number in memory."""

    __slots__ = ("args", "choices", "detail", "kind", "op", "serial")

    def __init__(self, op: str, kind: str, args: tuple["Node", ...] = (), detail: Any = None) -> None:
        self.op, self.kind, self.args, self.detail = op, kind, args, detail
        self.serial = -1 if op == "const" else next(_serials)
        self.choices = int(op == "const")

    def __add__(self, other: Any) -> Any:
        return self._with(add, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(multiply, other)

    def __sub__(self, other: Any) -> Any:
        return self._with(subtract, other)

    def __truediv__(self, other: Any) -> Any:
        return self._with(divide, other)

    def __rsub__(self, other: Any) -> Any:
        return subtract(constant(other, self.kind), self)

    def __rtruediv__(self, other: Any) -> Any:
        return divide(constant(other, self.kind), self)

    def __neg__(self) -> "Node":
        return self.args[0] if self.op == "neg" else apply("neg", self)

    def __abs__(self) -> "Node":
        return self if self.kind == BOOL else apply("abs", self)

    def __and__(self, other: "Node") -> "Node":
        return _logic("and", self, other, FALSE, TRUE)

    def __or__(self, other: "Node") -> "Node":
        return _logic("or", self, other, TRUE, FALSE)

    def __invert__(self) -> "Node":
        return self.args[0] if self.op == "not" else apply("not", self)

    __radd__, __rmul__ = __add__, __mul__

    def _with(self, operation: Callable[["Node", "Node"], "Node"], other: Any) -> Any:
        if type(other) is Node:
            return operation(self, other)
        return NotImplemented if isinstance(other, np.ndarray) else operation(self, constant(other, self.kind))


_serials = itertools.count()
_constants: dict[tuple[str, Any], Node] = {}
shared: dict[Any, Any] = {}
"""What the trace in progress has built, by what it was built from."""


def constant(value: Any, kind: str = REAL) -> Node:
    value = float(value) if kind == REAL else int(value) if kind == INT else bool(value)
    if kind == INT and not -(2**63) <= value < 2**63:
        raise Refusal(f"{value} does not fit in 64 bits", "Use smaller integers, or floats.")
    key = (kind, value.hex() if kind == REAL else value)
    if key not in _constants:
        _constants[key] = Node("const", kind, detail=value)
    return _constants[key]


TRUE: Final = constant(True, BOOL)
FALSE: Final = constant(False, BOOL)
ZERO: Final = constant(0.0)
ONE: Final = constant(1.0)


def make(op: str, kind: str, args: tuple[Node, ...] = (), detail: Any = None) -> Node:
    key = (op, kind, args, detail)
    node: Node | None = shared.get(key)
    if node is None:
        if len(shared) > _MOST_NODES:
            raise Refusal(f"this takes more than {_MOST_NODES:,} operations", "Shorten its loops: each is unrolled.")
        node = shared[key] = Node(op, kind, args, detail)
    return node


def load(place: Any, index: int, kind: str) -> Node:
    return make("load", kind, (), (place, index))


def apply(op: str, *args: Node) -> Node:
    """An operation on numbers of one kind."""
    kind = BOOL if op in _COMPARISONS else args[0].kind
    if args[0].choices and args[-1].choices:
        if args[0].op == args[-1].op == "const":
            return constant(_FOLD[op](*(DTYPES[arg.kind](arg.detail) for arg in args)), kind)
        at = 0 if args[0].op == "select" else 1
        condition, *arms = args[at].args
        return select(condition, *(apply(op, *args[:at], arm, *args[at + 1 :]) for arm in arms))
    if op in _COMMUTATIVE and args[0].serial < args[1].serial:
        args = (args[1], args[0])
    return make(op, kind, args)


def is_zero(node: Node) -> bool:
    return node.op == "const" and node.detail == 0


def add(a: Node, b: Node) -> Node:
    if a.kind == BOOL:
        return a | b
    if is_zero(a) != is_zero(b):
        return b if is_zero(a) else a
    if b.op == "neg":
        return apply("sub", a, b.args[0])
    return apply("sub", b, a.args[0]) if a.op == "neg" else apply("add", a, b)


def subtract(a: Node, b: Node) -> Node:
    if is_zero(a) != is_zero(b):
        return -b if is_zero(a) else a
    return add(a, b.args[0]) if b.op == "neg" else apply("sub", a, b)


def multiply(a: Node, b: Node) -> Node:
    if a.kind == BOOL:
        return a & b
    if a.op == "const":
        a, b = b, a
    if b.op == "const" and a.op != "const" and b.detail in (0, 1, -1):
        return constant(0, a.kind) if b.detail == 0 else a if b.detail == 1 else -a
    if a.op == "neg":
        return -multiply(a.args[0], b)
    return -multiply(a, b.args[0]) if b.op == "neg" else apply("mul", a, b)


def divide(a: Node, b: Node) -> Node:
    # The reciprocal of a power of two is exact. 0 / x is not folded: it is how a zero vector's direction shows as NaN.
    if b.op == "const" and abs(math.frexp(b.detail)[0]) == 0.5 and 1e-30 < abs(b.detail) < 1e30:
        return multiply(a, constant(1 / b.detail))
    return -divide(a.args[0], b) if a.op == "neg" else apply("truediv", a, b)


def _logic(op: str, a: Node, b: Node, decides: Node, neutral: Node) -> Node:
    if a is decides or b is neutral or a is b:
        return a
    return b if b is decides or a is neutral else apply(op, a, b)


def less(a: Node, b: Node) -> Node:
    return ~a & b if a.kind == BOOL else apply("lt", a, b)


def at_most(a: Node, b: Node) -> Node:
    return ~a | b if a.kind == BOOL else apply("le", a, b)


def equal(a: Node, b: Node) -> Node:
    return apply("eq", a, b)


def select(condition: Node, yes: Node, no: Node) -> Node:
    if condition.op == "const":
        return yes if condition.detail else no
    if condition.op == "not":
        condition, yes, no = condition.args[0], no, yes
    if yes.op == "select" and yes.args[0] is condition:
        yes = yes.args[1]
    if no.op == "select" and no.args[0] is condition:
        no = no.args[2]
    if yes is no or yes.op == "unknown":
        return yes
    if no.op == "unknown":
        return no
    if yes.kind == BOOL and yes.op == "const":
        return condition | no if yes.detail else ~condition & no
    if no.kind == BOOL and no.op == "const":
        return ~condition | yes if no.detail else condition & yes
    node = make("select", yes.kind, (condition, yes, no))
    if node.kind == INT and yes.choices and no.choices and yes.choices + no.choices <= _MOST_CHOICES:
        node.choices = yes.choices + no.choices
    return node


def convert(node: Node, kind: str) -> Node:
    if node.kind == kind:
        return node
    if kind == BOOL:
        return ~equal(node, constant(0, node.kind))
    if node.op == "const":
        return constant(np.array(node.detail).astype(DTYPES[kind]), kind)
    if node.kind == BOOL:
        return select(node, constant(1, kind), constant(0, kind))
    if node.choices:
        return select(node.args[0], convert(node.args[1], kind), convert(node.args[2], kind))
    return make("convert", kind, (node,))


def widest(kinds: Iterable[str]) -> str:
    return max(kinds, key=(BOOL, INT, REAL).index, default=REAL)


def reachable(roots: Iterable[Node], after: int = -1) -> list[Node]:
    """What the roots are made of, each node after its arguments. Constants and nodes up to `after` are left out."""
    found: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node.serial > after and node not in found:
            found.add(node)
            waiting.extend(node.args)
    return sorted(found, key=lambda node: node.serial)


def rebuild(node: Node, args: list[Node]) -> Node:
    """The same operation on other arguments, folded afresh."""
    if node.op == "convert":
        return convert(args[0], node.kind)
    builder = _BUILDERS.get(node.op)
    return builder(*args) if builder else apply(node.op, *args)


_BUILDERS: dict[str, Callable[..., Node]] = {
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "truediv": divide,
    "select": select,
    "neg": operator.neg,
    "not": operator.invert,
    "and": operator.and_,
    "or": operator.or_,
}
