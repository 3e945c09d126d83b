"""What stands in for numbers and arrays during a trace. A number that is known stays an ordinary one."""

import enum
import importlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, DTYPES, INT, REAL, Node, Nodes
from flightsw.jit.tracer.loops import nodes
from flightsw.jit.tracer.memory import MISSING, Unknown, contents_of, fill, memory
from flightsw.jit.tracer.refusal import FIXED_SHAPES, Refusal

_IMMUTABLE = 1 << 8
NUMBERS = (bool, int, float, np.number, np.bool_)
_LIBRARIES = (
    "numpy",
    "scipy",
    "collections",
    "functools",
    "itertools",
    "typing",
    "types",
    "enum",
    "abc",
    "dataclasses",
    "logging",
    "random",
    "pathlib",
    "io",
    "_io",
    "datetime",
    "re",
    "warnings",
)


class _Traced:
    """Native code that gets hold of one must not take it for something else."""

    __array_ufunc__ = None

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Refusal("this needs a value that is known only in flight", "Write it with NumPy's array operations.")

    __array__ = __float__ = __eq__ = __ne__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse
    __hash__ = __bool__ = __repr__ = _refuse


class Scalar(_Traced):
    """`native` is True for one of Python's numbers, False for one of NumPy's, and None if it may be either."""

    def __init__(self, node: Node, native: bool | None) -> None:
        self.node, self.native = node, native

    def __index__(self) -> int:
        node = self.node
        if node.kind == REAL:
            raise TypeError("a float cannot be used as an integer")
        node = graph.convert(node, INT)
        if not node.choices:
            raise Refusal(
                "a count, shape or slice here depends on the data",
                f"Loop over a fixed range, and `break` or `continue` on a test. {FIXED_SHAPES}",
            )
        while node.op == "select":
            node = node.args[1 if memory().decide(node.args[0]) else 2]
        return int(node.detail)


class Array(_Traced):
    def __init__(self, cells: Nodes, kind: str) -> None:
        self.cells, self.kind = cells, kind

    def read(self) -> Nodes:
        values = np.empty_like(self.cells, object)
        read = list(map(memory().read, self.cells.ravel().tolist()))
        for node in read:
            if node.op == "unknown":
                raise Refusal(*node.detail)
        values[...] = nodes(read, self.cells.shape)
        return values

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        rows = (Array(self.cells[i, ...], self.kind) for i in range(len(self)))
        return (row if row.cells.ndim else scalar(row.read()[()]) for row in rows)


@dataclass(eq=False)
class Either:
    """Two values that have no common form, such as None and an array. Using it splits the path."""

    test: Node
    yes: Any
    no: Any


def alternatives(value: Any) -> list[Any]:
    return [*alternatives(value.yes), *alternatives(value.no)] if isinstance(value, Either) else [value]


def is_users(kind: Any) -> bool:
    """Whether the tracer follows the methods of this class, and treats its instances as plain attributes."""
    return _is_users(kind)


@lru_cache(maxsize=1024)
def _is_users(kind: Any) -> bool:
    if kind is SimpleNamespace:
        return True
    ours = kind.__module__.startswith(__name__.rpartition(".")[0]) and ".recipes." not in kind.__module__
    bases = (base for base in kind.__mro__ if base.__name__ not in ("object", "ABC", "Generic", "Protocol"))
    # A class made by `exec` in a bare namespace says that it is from builtins, but is not immutable as those are.
    written = [
        base.__module__.partition(".")[0] not in _LIBRARIES and not base.__flags__ & _IMMUTABLE for base in bases
    ]
    return bool(written) and all(written) and not ours


def is_container(value: Any) -> bool:
    return type(value) in (list, dict) or is_users(type(value))


def _stand_in(value: Any) -> Any:
    """For SciPy's Rotation, or for one that was made before the trace."""
    theirs = getattr(sys.modules.get("scipy.spatial.transform"), "Rotation", None)
    if theirs is None or not (value is theirs or type(value) is theirs):
        return None
    ours = importlib.import_module("flightsw.jit.tracer.recipes.rotation").Rotation
    if value is theirs:
        return ours
    return memory().lifted.setdefault(id(value), (value, outside(ours(value.as_quat()))))[1]


def outside(value: Any) -> Any:
    """Note a value that was made before the trace, and all that is in it, as a constant."""
    known = memory()
    if (stand_in := _stand_in(value)) is not None:
        return stand_in
    if isinstance(value, ModuleType | type | enum.Enum) or id(value) in known.foreign or id(value) in known.owned:
        return value
    if isinstance(value, tuple | list | dict) or is_users(type(value)):
        known.foreign[id(value)] = value
        for item in contents_of(value).values():
            outside(item)
    return value


def kind_of(dtype: Any) -> str:
    dtype = np.dtype(dtype)
    if dtype not in DTYPES.values():
        raise Refusal(
            f"numbers of type {dtype} cannot be compiled",
            "Use float64, int64 or bool. The scenario's flight.precision sets the width of floats in flight.",
        )
    return str(dtype.kind)


def each(function: Callable[..., Node], *operands: Nodes) -> Nodes:
    result = np.frompyfunc(function, len(operands), 1)(*operands)
    return result if isinstance(result, np.ndarray) else nodes([result], ())


def converted(values: Nodes, kind: str) -> Nodes:
    if all(node.kind == kind for node in values.flat):
        return values
    return each(lambda node: graph.convert(node, kind), values)


def constants(array: Nodes) -> Nodes:
    kind = kind_of(array.dtype)
    return each(lambda value: graph.constant(value, kind), array)


def array(values: Nodes, kind: str) -> Array:
    return Array(memory().allocate(converted(values, kind)), kind)


def scalar(node: Node, native: bool | None = False) -> Any:
    if node.op == "const" and native is not None:
        return node.detail if native else DTYPES[node.kind](node.detail)
    return Scalar(node, native)


def result(values: Any, kind: str) -> Any:
    """As NumPy returns it: a number if there are no axes."""
    if isinstance(values, np.ndarray) and values.ndim:
        return array(values, kind)
    node = values[()] if isinstance(values, np.ndarray) else values
    return scalar(graph.convert(node, kind) if isinstance(node, Node) else graph.constant(node, kind))


def resolve(value: Any) -> Any:
    """The value as this path has it, ready for use."""
    known = memory()
    while type(value) is Either:
        value = value.yes if known.decide(value.test) else value.no
        known.met_absence |= value is None or value is MISSING
    if type(contents := known.shown.get(id(value))) in (Either, Unknown):
        known.shown[id(value)] = known.world.objects[id(value)] = contents = resolve(contents)
        fill(value, contents)
    if type(value) is Unknown:
        raise Refusal(value.problem, value.remedy)
    if type(value).__name__ == "Rotation" and not is_users(type(value)):
        return outside(value)
    if isinstance(value, np.ndarray):
        if id(value) not in known.lifted:
            lifted = adopt(value)
            known.locked.update(lifted.cells.ravel().tolist())
            known.lifted[id(value)] = (value, lifted)
        return known.lifted[id(value)][1]
    return value


def like(model: Any, items: Any) -> Any:
    """A list or tuple of the same type as `model`."""
    return model._make(items) if hasattr(model, "_make") else type(model)(items)


def adopt(value: Any) -> Any:
    """Take in what a library has just made from constants."""
    if isinstance(value, np.ndarray):
        if type(value) is not np.ndarray:
            raise Refusal(f"a {type(value).__name__} cannot be compiled", "Use plain arrays, and @ for products.")
        return array(constants(value), kind_of(value.dtype))
    if isinstance(value, list | tuple):
        return memory().born(like(value, map(adopt, value)))
    return value


class NotKnown(Exception):
    """A value depends on the data."""


def lower(value: Any) -> Any:
    """The ordinary value, with arrays as read-only copies. Raises NotKnown."""
    value = resolve(value)
    if isinstance(value, Scalar):
        raise NotKnown
    if isinstance(value, Array):
        values = value.read()
        if any(node.op != "const" for node in values.flat):
            raise NotKnown
        plain = np.empty_like(values, DTYPES[value.kind])
        plain[...] = np.reshape([node.detail for node in values.flat], values.shape)
        plain.flags.writeable = False
        return plain
    if isinstance(value, list | tuple):
        return like(value, map(lower, value))
    if isinstance(value, dict):
        return {key: lower(item) for key, item in value.items()}
    if isinstance(value, FunctionType | MethodType | Iterator) or is_users(type(value)):
        raise NotKnown
    return value


def fixed(value: Any) -> Any:
    """An argument that sets a shape or an axis."""
    value = resolve(value)
    if isinstance(value, Scalar):
        return value.__index__()
    if isinstance(value, list | tuple):
        return like(value, map(fixed, value))
    try:
        return lower(value)
    except NotKnown:
        raise Refusal("an argument that must be a constant depends on the data", FIXED_SHAPES) from None


def operand(value: Any) -> tuple[Nodes, str]:
    """The nodes and the kind of anything that NumPy would take for an array."""
    value = resolve(value)
    if isinstance(value, Array):
        return value.read(), value.kind
    if isinstance(value, Scalar):
        return nodes([value.node], ()), value.node.kind
    if isinstance(value, NUMBERS):
        kind = kind_of(value.dtype) if isinstance(value, np.generic) else INT if isinstance(value, int) else REAL
        kind = BOOL if isinstance(value, bool) else kind
        return nodes([graph.constant(value, kind)], ()), kind
    if not isinstance(value, list | tuple | range):
        name = "None" if value is None else f"a {type(value).__name__}"
        raise Refusal(f"{name} is used where a number or an array is needed")
    parts = [operand(item) for item in value]
    kind, shapes = graph.widest(kind for _, kind in parts), list(dict.fromkeys(part.shape for part, _ in parts))
    if len(shapes) > 1:
        raise ValueError(f"an array cannot be made of items with shapes {shapes[0]} and {shapes[1]}")
    flat = (graph.convert(node, kind) for part, _ in parts for node in part.flat)
    return nodes(flat, (len(parts), *(shapes[0] if parts else ()))), kind


def reals(value: Any) -> Nodes:
    return converted(operand(value)[0], REAL)


def as_array(value: Any) -> Array:
    value = resolve(value)
    return value if isinstance(value, Array) else array(*operand(value))


def node_in(value: Any) -> Node:
    """Of a number, or of an array with no axes."""
    values, _ = operand(value)
    if values.ndim:
        raise TypeError(f"a single number is needed here, and this has shape {values.shape}")
    node: Node = values[()]
    return node


def is_number(value: Any) -> bool:
    return isinstance(value, (Scalar, *NUMBERS))


def is_native(value: Any) -> bool | None:
    return value.native if isinstance(value, Scalar) else not isinstance(value, np.generic | Array)


def examples(value: Any) -> list[Any]:
    """Ordinary values of each type that this one may have."""
    if isinstance(value, Array):
        return [np.zeros(value.cells.shape, DTYPES[value.kind])]
    if not isinstance(value, Scalar):
        return [value]
    one = DTYPES[value.node.kind](1)
    return [one.item() if native else one for native in (False, True) if value.native in (native, None)]
