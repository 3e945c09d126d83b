"""Operators, truth, iteration, items and attributes, for any value."""

import enum
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, DTYPES, INT, Node
from flightsw.jit.tracer.library import structure
from flightsw.jit.tracer.library.algebra import matmul
from flightsw.jit.tracer.library.elementwise import universal
from flightsw.jit.tracer.library.scalars import arithmetic, truth_of_numbers
from flightsw.jit.tracer.library.table import TRACED
from flightsw.jit.tracer.memory import MISSING, Unknown, contents_of, memory
from flightsw.jit.tracer.python.frames import Cursor, interpret, raise_now
from flightsw.jit.tracer.recipes.arrays import Flat
from flightsw.jit.tracer.recipes.builtins import View
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import (
    Array,
    Either,
    Scalar,
    alternatives,
    as_array,
    examples,
    fixed,
    is_number,
    is_users,
    outside,
    resolve,
    scalar,
)

OPERATORS: dict[str, tuple[str, Any]] = {
    "+": ("add", np.add),
    "-": ("sub", np.subtract),
    "*": ("mul", np.multiply),
    "/": ("truediv", np.divide),
    "//": ("floordiv", np.floor_divide),
    "%": ("mod", np.remainder),
    "**": ("pow", np.power),
    "@": ("matmul", np.matmul),
    "&": ("and", np.bitwise_and),
    "|": ("or", np.bitwise_or),
    "^": ("xor", np.bitwise_xor),
    "<<": ("lshift", np.left_shift),
    ">>": ("rshift", np.right_shift),
    "<": ("lt", np.less),
    "<=": ("le", np.less_equal),
    ">": ("gt", np.greater),
    ">=": ("ge", np.greater_equal),
    "==": ("eq", np.equal),
    "!=": ("ne", np.not_equal),
}
_UNARY = {"neg": np.negative, "pos": np.positive, "invert": np.invert, "abs": np.absolute}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_METHODS = """all any argmax argmin argsort clip conj conjugate cumprod cumsum diagonal dot max mean min prod
    ravel repeat round squeeze std sum swapaxes take trace var"""


def special(value: Any, name: str) -> Callable[..., Any] | None:
    """A method that the user's class defines in Python."""
    method = None if isinstance(value, Array | Scalar | Cursor) else getattr(type(value), name, None)
    if isinstance(method, FunctionType) and not str(method.__module__).startswith(("enum", "numpy", "collections")):
        return lambda *args: interpret(method, (value, *args), {})
    return None


def as_numbers(value: Any) -> Any:
    method = special(value, "__array__")
    return method() if method else value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Array | Scalar)


def _compare_sequences(name: str, a: Any, b: Any) -> Any:
    if type(a) is not type(b) or name not in ("eq", "ne"):
        return getattr(operator, name)(a, b)
    same = graph.constant(len(a) == len(b), BOOL)
    for x, y in zip(a, b, strict=False):
        same &= truth(binary("==", x, y))
    return scalar(same if name == "eq" else ~same, True)


def binary(symbol: str, a: Any, b: Any) -> Any:
    a, b = resolve(a), resolve(b)
    in_place = symbol not in OPERATORS
    name, ufunc = OPERATORS[symbol[:-1] if in_place else symbol]
    tries = [(a, f"__i{name}__", b)] * in_place + [
        (a, f"__{name}__", b),
        (b, f"__{_MIRRORED.get(name, 'r' + name)}__", a),
    ]
    for owner, method, other in tries if not (is_number(a) and is_number(b)) else ():
        if isinstance(a, Array) and getattr(b, "__array_ufunc__", True) is not None:
            break
        if (found := special(owner, method)) and (made := found(other)) is not NotImplemented:
            return made
    if name == "ne" and special(a, "__eq__"):
        return scalar(~truth(binary("==", a, b)), True)
    if in_place and isinstance(a, list) and name in ("add", "mul") and not (isinstance(b, Array) and name == "mul"):
        if isinstance(b, Array):
            raise Refusal("this adds an array to a list in place", "Make the list an array first.")
        more = list(iterate(b)) if name == "add" else fixed(b)
        memory().touch(a)
        return getattr(operator, f"i{name}")(a, more)
    if name == "mul" and any(isinstance(x, list | tuple) and is_number(y) for x, y in ((a, b), (b, a))):
        return memory().born(operator.mul(*(fixed(x) if isinstance(x, Scalar) else x for x in (a, b))))
    if name == "mod" and isinstance(a, str):
        return text()
    numpys = any(isinstance(x, np.generic) and isinstance(y, list | tuple) for x, y in ((a, b), (b, a)))
    if _is_numeric(a) or _is_numeric(b) or numpys:
        a, b = as_numbers(a), as_numbers(b)
        if name in ("eq", "ne") and any(x is None or isinstance(x, str) for x in (a, b)):
            return name == "ne" if Array not in (type(a), type(b)) else universal(ufunc, a, b)
        if is_number(a) and is_number(b) and ufunc is not np.matmul:
            return arithmetic(ufunc, a, b)
        made = matmul(a, b) if ufunc is np.matmul else universal(ufunc, a, b)
        return structure.assign(a, made) if in_place and isinstance(a, Array) else made
    if name in _MIRRORED and isinstance(a, list | tuple):
        return _compare_sequences(name, a, b)
    if in_place and isinstance(a, dict | set):
        memory().touch(a)
    try:
        made = getattr(operator, f"__{'i' * in_place}{name}__")(a, b)
    except (ZeroDivisionError, OverflowError) as error:
        return raise_now(error)
    return memory().born(made) if isinstance(made, list | dict) else made


def text() -> Any:
    """It will do for an exception's message."""
    return Unknown("text that is made from the data cannot be compiled", "Keep to numbers, and to fixed strings.")


def unary(name: str, value: Any) -> Any:
    value = resolve(value)
    if _is_numeric(value):
        return (arithmetic if isinstance(value, Scalar) else universal)(_UNARY[name], value)
    return (special(value, f"__{name}__") or functools.partial(getattr(operator, name), value))()


def truth(value: Any) -> Node:
    value = resolve(value)
    if _is_numeric(value):
        return truth_of_numbers(value)
    method = special(value, "__bool__") or special(value, "__len__")
    return truth(method()) if method else graph.constant(bool(value), BOOL)


def identical(a: Any, b: Any) -> Any:
    a, b = resolve(a), resolve(b)
    memory().met_absence = False
    for one, other in ((a, b), (b, a)):
        if isinstance(one, Scalar) and one.node.kind == BOOL and isinstance(other, bool) and one.native is not None:
            return one.native and scalar(one.node if other else ~one.node, True)
    merged = any(_is_numeric(x) or id(x) in memory().twins for x in (a, b))
    alike = type(a) is type(b) or (is_number(a) and is_number(b))
    if a is not b and merged and alike:
        raise Refusal("`is` cannot be compiled for these", "Compare with ==, or keep a flag.")
    return a is b


def contains(container: Any, item: Any) -> Node:
    container, item = resolve(container), resolve(item)
    if method := special(container, "__contains__"):
        return truth(method(item))
    if isinstance(container, str):
        return truth(item in container)
    if isinstance(container, Array):
        return truth(TRACED[np.any](universal(np.equal, container, item)))
    return functools.reduce(operator.or_, (truth(binary("==", x, item)) for x in iterate(container)), graph.FALSE)


def iterate(value: Any) -> Cursor:
    value = resolve(value)
    if isinstance(value, Cursor):
        return value
    if isinstance(value, View):
        return Cursor(iter(list(getattr(resolve(value.owner), value.what)())))
    if method := special(value, "__iter__"):
        return iterate(method())
    if (item_at := special(value, "__getitem__")) and (length := special(value, "__len__")):
        return Cursor(map(item_at, range(length())))
    if isinstance(value, Iterator) or is_users(type(value)):
        raise Refusal(f"this {type(value).__name__} cannot be iterated in compiled code", "Use a list or a tuple.")

    def items() -> Iterator[Any]:
        for item in resolve(value):
            yield item
            resolve(value)

    return Cursor(items())


def _key(container: Any, index: Any) -> Any:
    if isinstance(index, Array) and not index.cells.ndim:
        index = structure.get_item(index, ())
    if not isinstance(index, Scalar):
        return index
    if index.node.kind == BOOL and (index.native or isinstance(container, dict)):
        return memory().decide(index.node)
    if index.node.kind == BOOL and index.native is False:
        raise TypeError("one of NumPy's booleans cannot index a list: pass it through int()")
    if isinstance(container, dict) and index.node.choices:
        return fixed(index)
    if isinstance(container, dict) and index.node.kind == INT:
        for key in container:
            if memory().decide(truth(binary("==", index, key))):
                return key
        raise_now(KeyError("no such key"))
    return structure.position(index, len(container))


def get_item(container: Any, index: Any) -> Any:
    container, index = resolve(container), resolve(index)
    if isinstance(container, Array):
        return structure.get_item(container, index)
    if container is np.r_ or container is np.c_:
        return structure.stack_by(container, index)
    if method := special(container, "__getitem__"):
        return method(index)
    if isinstance(container, Scalar | np.generic):
        return structure.get_item(structure.copy(container), index)
    key = _key(container, index)
    # What an earlier call left may lack an item on paths that are never flown.
    if type(container) in (dict, list) and (memory().handlers or id(container) in memory().lasting):
        try:
            container[key]
        except LookupError as error:
            raise_now(error)
    item = container[key]
    return (
        memory().born(item) if isinstance(index, slice) else item if id(container) in memory().owned else outside(item)
    )


def set_item(container: Any, index: Any, value: Any) -> None:
    container, index = resolve(container), resolve(index)
    if isinstance(container, Array):
        structure.set_item(container, index, value)
    elif method := special(container, "__setitem__"):
        method(index, value)
    elif isinstance(container, list | dict):
        key, value = _key(container, index), list(iterate(value)) if isinstance(index, slice) else value
        memory().touch(container)
        container[key] = value
    else:
        raise TypeError(f"the items of a {type(examples(container)[0]).__name__} cannot be assigned")


def delete_item(container: Any, index: Any) -> None:
    container = resolve(container)
    key = _key(container, resolve(index))
    if not isinstance(container, list | dict):
        raise Refusal("`del` can be compiled only for the items of a list or a dict")
    memory().touch(container)
    del container[key]


class Method:
    """An array's method, already in traced form."""

    def __init__(self, function: Callable[..., Any], owner: Any) -> None:
        self.function, self.owner = function, owner


def _on_cells(name: str) -> Callable[..., Any]:
    return functools.partial(structure.rearrange, getattr(np.ndarray, name), 1, 0)


def _item(a: Any, *index: Any) -> Any:
    return scalar(memory().read(as_array(a).cells.item(*map(fixed, index))), True)


def _to_list(a: Any) -> Any:
    return memory().born([_to_list(row) for row in a]) if isinstance(a, Array) and a.cells.ndim else _item(a)


_ARRAY_METHODS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _METHODS.split()},
    **{name: _on_cells(name) for name in ("reshape", "transpose", "flatten")},
    "copy": lambda a, order="C": structure.copy(a, None, order) if isinstance(a, Array) else a,
    "astype": lambda a, dtype, copy=True: TRACED[np.array](a, dtype, copy=copy),
    "fill": lambda a, value: structure.set_item(a, Ellipsis, value),
    "sort": lambda a, axis=-1: structure.set_item(a, Ellipsis, TRACED[np.sort](a, axis)),
    "view": lambda a: Array(a.cells[...], a.kind),
    "item": _item,
    "tolist": _to_list,
}


def _array_attribute(value: Any, name: str) -> Any:
    if name in _ARRAY_METHODS:
        return Method(_ARRAY_METHODS[name], value)
    if name in ("shape", "ndim", "size"):
        return getattr(as_array(value).cells, name)
    if name == "flat":
        cells = as_array(value).cells
        elements = cells.flatten()
        elements.flags.writeable = cells.flags.writeable
        return memory().born(Flat(Array(elements, as_array(value).kind)))
    if name == "dtype":
        return np.dtype(DTYPES[as_array(value).kind])
    if name in ("T", "mT", "real"):
        return Array(getattr(value.cells, name), value.kind) if isinstance(value, Array) else value
    raise Refusal(f"an array's {name} cannot be compiled", "docs/numpy.md lists what can.")


def _bound(found: Any, value: Any, kind: type) -> Any:
    if isinstance(found, property):
        return interpret(found.fget, (value,), {})  # type: ignore[arg-type]
    if isinstance(found, FunctionType) or hasattr(found, "py_func"):
        return MethodType(found, value)
    if isinstance(found, staticmethod | classmethod):
        return found.__get__(value, kind)
    if isinstance(found, functools.cached_property):
        made = interpret(found.func, (value,), {})  # type: ignore[arg-type]
        put_attribute(value, str(found.attrname), made)
        return made
    if is_users(type(found)) and hasattr(found, "__get__"):
        raise Refusal("a descriptor cannot be compiled", "Use a property.")
    return found.__get__(value, kind) if hasattr(type(found), "__get__") else outside(found)


def find_attribute(value: Any, name: str) -> Any:
    """MISSING if there is none."""
    value = resolve(value)
    if _is_numeric(value) or (isinstance(value, np.generic) and name in _ARRAY_METHODS):
        return _array_attribute(value, name) if hasattr(examples(value)[0], name) else MISSING
    if isinstance(value, super):
        owner, kind = value.__self__, value.__self_class__  # type: ignore[attr-defined]
        bases = kind.__mro__[kind.__mro__.index(value.__thisclass__) + 1 :]  # type: ignore[attr-defined]
        found = next((vars(base)[name] for base in bases if name in vars(base)), MISSING)
        return _bound(found, owner, kind)
    kind = type(value)
    found = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), MISSING)
    if not is_users(kind):
        if isinstance(found, property) and isinstance(value, tuple):
            return _bound(found, value, kind)
        made = getattr(value, name, MISSING)
        return (
            outside(made) if isinstance(value, ModuleType | type | enum.Enum) or not isinstance(value, tuple) else made
        )
    if name == "__dict__" or special(value, "__getattribute__"):
        raise Refusal("__dict__ and __getattribute__ cannot be compiled", "Name each attribute.")
    own = MISSING if isinstance(found, property) else contents_of(value).get(name, MISSING)
    if may_be_missing(own):
        own = resolve(own)
    if own is MISSING:
        own = memory().defaults.get(id(value), {}).get(name, MISSING)
    if own is not MISSING:
        return own
    if found is MISSING or isinstance(found, MemberDescriptorType):
        fallback = special(value, "__getattr__")
        return fallback(name) if fallback else MISSING
    return _bound(found, value, kind)


def may_be_missing(value: Any) -> bool:
    return value is MISSING or (isinstance(value, Either) and any(map(may_be_missing, (value.yes, value.no))))


def get_attribute(value: Any, name: str) -> Any:
    if isinstance(value, Unknown):
        return value
    found = find_attribute(value, name)
    if found is MISSING:
        value = resolve(value)
        error = AttributeError(f"{getattr(value, '__name__', type(examples(value)[0]).__name__)} has no {name}")
        if memory().handlers:
            raise_now(error)
        raise error
    return found


def put_attribute(value: Any, name: str, item: Any) -> None:
    """As `object.__setattr__` does."""
    found = inspect.getattr_static(type(value), name, None)
    if isinstance(found, property) and found.fset:
        interpret(found.fset, (value, item), {})  # type: ignore[arg-type]
    elif is_users(type(value)):
        memory().touch(value)
        object.__setattr__(value, name, item)
        memory().lasting |= {id(one): f"self.{name}" for one in alternatives(item) if type(one) is list}
    else:
        remedy = "Use reshape." if name == "shape" else "Keep what changes in attributes of self."
        raise Refusal(f"{name} is set on something other than an instance", remedy)


def set_attribute(value: Any, name: str, item: Any) -> None:
    value = resolve(value)
    (special(value, "__setattr__") or functools.partial(put_attribute, value))(name, item)
