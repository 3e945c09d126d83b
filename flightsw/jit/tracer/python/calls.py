"""What a call does: follow the user's function, use a library function's traced form, or refuse."""

import contextlib
import copy
import dataclasses
import enum
import functools
import inspect
import itertools
import math
import operator
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph, recipes
from flightsw.jit.tracer.derivatives import traced_jacobian
from flightsw.jit.tracer.differences import jacobian
from flightsw.jit.tracer.library import structure
from flightsw.jit.tracer.library.table import ALWAYS_TRACED, RECIPES, TRACED, traces
from flightsw.jit.tracer.memory import MISSING, Unknown, contents_of, fill, memory
from flightsw.jit.tracer.merging import blank
from flightsw.jit.tracer.python import operators as ops
from flightsw.jit.tracer.python.arguments import in_one_form
from flightsw.jit.tracer.python.frames import Cursor, interpret, raise_now
from flightsw.jit.tracer.refusal import FIXED_SHAPES, Refusal
from flightsw.jit.tracer.values import (
    Array,
    NotKnown,
    Scalar,
    adopt,
    examples,
    fixed,
    is_container,
    is_native,
    is_number,
    is_users,
    like,
    lower,
    node_in,
    operand,
    outside,
    resolve,
    scalar,
)

_STANDARD = Path(sysconfig.get_path("stdlib"))
_DEBUGGING = "Run with --no-jit to debug, or list the value in `telemetry`."
_REMEDIES = {
    **dict.fromkeys(("print", "breakpoint", "input", "warn", "info", "debug", "warning"), _DEBUGGING),
    **dict.fromkeys(("eig", "eigvals"), "For a symmetric matrix, use np.linalg.eigh."),
    **dict.fromkeys(("nonzero", "flatnonzero", "argwhere", "unique", "compress", "extract"), FIXED_SHAPES),
    **dict.fromkeys(("time", "perf_counter", "monotonic", "now"), "Ask for the parameter t."),
    **dict.fromkeys(("matrix", "asmatrix", "bmat"), "Use plain arrays, np.block, and @ for products."),
    "vectorize": "Use a comprehension, or NumPy's own functions.",
    **dict.fromkeys(("lu", "lu_factor"), "Use np.linalg.solve."),
    **dict.fromkeys(("normal", "randn", "rand", "random", "default_rng"), "Flight code has no random numbers."),
}
_OUTSIDE_WORLD = (
    "vectorize",
    "load",
    "save",
    "set",
    "fromfile",
    "genfromtxt",
    "memmap",
    "info",
    "show",
    "put",
    "place",
)
_ON_STACKS = (np.linalg.inv, np.linalg.solve, np.linalg.det, np.linalg.cholesky, np.linalg.eigh, np.linalg.qr)
_CHANGING = ("append", "extend", "insert", "pop", "reverse", "clear", "update", "setdefault", "popitem", "sort")
_READING = ("copy", "get", "items", "keys", "values", "index", "count", "_replace", "_asdict")


def _is_library(function: Any) -> bool:
    file = Path(function.__code__.co_filename)
    standard = (file.is_relative_to(_STANDARD) and "site-packages" not in file.parts) or "<frozen" in str(file)
    return standard or str(function.__module__).partition(".")[0] in ("numpy", "scipy", "numba")


def _is_pure(function: Any, name: str) -> bool:
    """Whether to call it now, when all its arguments are constants."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, str | int | float | np.generic | range | frozenset) or function in (str, frozenset, pow):
        return True
    if type(function).__module__.startswith("scipy.stats") and name.endswith("_gen"):
        return True
    if type(owner).__module__.startswith("scipy.stats"):
        return name in ("ppf", "isf", "cdf", "sf", "pdf")
    homes = (np, np.linalg, math, sys.modules.get("scipy.linalg"), sys.modules.get("scipy.special"))
    return any(getattr(home, name, None) is function for home in homes) and not name.startswith(_OUTSIDE_WORLD)


def _library_call(function: Any, args: list[Any], options: dict[str, Any]) -> Any:
    name = getattr(function, "__name__", type(function).__name__)
    key = f"scipy.{name}" if getattr(sys.modules.get("scipy.linalg"), name, None) is function else function
    key = key if key in TRACED else function
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc) and f"ufunc.{name}" in TRACED:
        return call(TRACED[f"ufunc.{name}"], (owner, *args), options)
    if key in TRACED and key not in _BUILTINS:
        args, options = in_one_form(function, list(map(ops.as_numbers, args)), options)
    if (out := options.pop("out", None)) is not None:
        where = options.pop("where", True) if isinstance(function, np.ufunc) else True
        return structure.assign(out, _library_call(function, args, options), where)
    pure = key not in ALWAYS_TRACED and (key in TRACED or _is_pure(function, name))
    try:
        if pure:
            made = function(*lower(args), **lower(options))
            if not isinstance(made, np.ndarray) or made.flags.writeable:
                return adopt(made)
    except NotKnown:
        pass
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise_now(error)
    except ValueError as error:
        if getattr(math, name, None) is not function:
            raise
        raise_now(error)
    if function is str or function is format or (isinstance(owner, str) and name in ("format", "join")):
        return ops.text()
    if function in _ON_STACKS and args and operand(args[0])[0].ndim > 2:
        return call(recipes.matrices.over_a_stack, (function, *args), options)
    if key in TRACED:
        try:
            return call(TRACED[key], tuple(args), options) if TRACED[key] in RECIPES else TRACED[key](*args, **options)
        except TypeError as error:
            if "unexpected keyword" in str(error) or "positional argument" in str(error):
                raise Refusal(
                    f"{name} cannot be compiled with these arguments: {str(error).partition('() ')[2]}"
                ) from None
            raise
    remedy = _REMEDIES.get(name, "docs/numpy.md lists what can. Constants may be worked out outside the methods.")
    problem = f"{name} cannot be compiled{' for values that depend on the data' * pure}"
    if memory().lenient:
        return Unknown(problem, remedy)
    raise Refusal(problem, remedy)


def _instance(kind: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if isinstance(kind.__new__, FunctionType) or isinstance(
        inspect.getattr_static(type(kind), "__call__"), FunctionType
    ):
        raise Refusal(f"{kind.__name__} has its own __new__ or metaclass", "Use __init__.")
    made = blank(kind)
    if kind is SimpleNamespace:
        fill(made, options)
    elif args or options or kind.__init__ is not object.__init__:
        call(kind.__init__, (made, *args), options)
    return made


def _container_method(owner: Any, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    resolve(owner)
    if name == "index" and len(args) == 1:
        return call(recipes.builtins.index_of, (owner, *args), {})
    if name in ("keys", "values", "items"):
        return memory().born(recipes.builtins.View(owner, name))
    if name == "update":
        args = tuple(map(_dict, map(resolve, args)))
    elif name == "sort":
        args, name, options = (slice(None), _sorted(owner, **options)), "__setitem__", {}
    elif name == "extend":
        args = (list(ops.iterate(args[0])),)
    elif name not in ("append", "_replace"):
        args = (*(fixed(key) if isinstance(key, Scalar) else key for key in map(resolve, args[:1])), *args[1:])
    if name not in _READING:
        memory().touch(owner)
    try:
        made = getattr(owner, name)(*args, **options)
    except LookupError as error:
        return raise_now(error)
    return memory().born(made) if name in ("copy", "_asdict") else made


def _cached(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Its result is shared between calls, so it is a constant."""
    try:
        return outside(function(*lower(args), **lower(options)))
    except NotKnown:
        raise Refusal(f"{function.__name__} is cached, and is given data", "Take the cache off it.") from None


def call(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    function = resolve(function)
    function = getattr(function, "py_func", function)
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if type(owner) in (list, dict) or (isinstance(owner, tuple) and name in _READING):
        if name in (*_CHANGING, *_READING):
            return _container_method(owner, name, args, options)
    elif isinstance(function, MethodType) and not _is_pure(function, name):
        return call(function.__func__, (owner, *args), options)
    elif name in ("__init__", "__setattr__") and getattr(function, "__objclass__", None) is object:
        return ops.put_attribute(*(() if owner is None else (owner,)), *args) if name == "__setattr__" else None
    if isinstance(function, functools.partial):
        return call(function.func, (*outside(function.args), *args), {**function.keywords, **options})
    if hasattr(function, "cache_info"):
        return _cached(function, args, options)
    if is_users(type(function)) and ops.special(function, "__call__"):
        return call(type(function).__call__, (function, *args), options)
    if isinstance(function, FunctionType) and function not in TRACED and not _is_library(function):
        return interpret(function, args, options)
    if function is Refusal:
        raise Refusal(*args)
    if isinstance(function, type):
        if issubclass(function, BaseException):
            return function.__new__(function, *(arg for arg in args if isinstance(arg, str)))
        if issubclass(function, tuple) and hasattr(function, "_make"):
            return function(*args, **options)
        if is_users(function):
            return _instance(function, args, options)
        if issubclass(function, enum.Enum):
            return function(*map(fixed, args))
    if memory().lenient and function is print:
        return None
    given, named = [resolve(arg) for arg in args], {key: resolve(value) for key, value in options.items()}
    if isinstance(function, ops.Method):
        if function.function in TRACED:
            return _library_call(function.function, [function.owner, *given], named)
        return function.function(function.owner, *given, **named)
    if not callable(function):
        raise TypeError(f"a {type(examples(function)[0]).__name__} cannot be called")
    return _library_call(function, given, named)


def _callback(function: Any) -> Callable[..., Any]:
    return lambda *args: call(function, args, {})


def _builtin(*originals: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return traces(*originals, always=True)


def _extreme(symbol: str, *args: Any, key: Any = None, **given: Any) -> Any:
    best, *others = (_items(args[0]) or given.values()) if len(args) == 1 else args
    for other in others:
        better = ops.truth(ops.binary(symbol, *(map(_callback(key), (other, best)) if key else (other, best))))
        pair = resolve(other), resolve(best)
        if all(map(is_number, pair)) and better.op != "const":
            kind = graph.widest(node_in(value).kind for value in pair)
            native = is_native(pair[0]) if is_native(pair[0]) is is_native(pair[1]) else None
            best = scalar(graph.select(better, *(graph.convert(node_in(value), kind) for value in pair)), native)
        elif memory().decide(better):
            best = other
    return best


def _items(values: Any) -> list[Any]:
    """Going through a list again is harmless, so the path may still split afterwards."""
    effects = memory().effects
    items = list(ops.iterate(values))
    if isinstance(values, list | tuple | Array | range):
        memory().effects = effects
    return items


@_builtin(sorted)
def _sorted(values: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = _items(values)
    keys = [call(key, (item,), {}) for item in items] if key else items
    try:
        order = sorted(range(len(items)), key=lower(keys).__getitem__, reverse=reverse)
    except NotKnown:
        return call(recipes.builtins.bubble_sorted, (memory().born(items), memory().born(list(keys)), reverse), {})
    return memory().born([items[at] for at in order])


def _deep_copy(value: Any, deep: bool = True, copies: dict[int, Any] | None = None) -> Any:
    value, copies = resolve(value), {} if copies is None else copies
    if ops.special(value, "__deepcopy__" if deep else "__copy__"):
        raise Refusal("a class's own way of copying cannot be compiled", "Call it directly.")
    if isinstance(value, Array):
        return copies.setdefault(id(value), structure.copy(value))
    if isinstance(value, tuple) and deep:
        return like(value, (_deep_copy(item, deep, copies) for item in value))
    if is_container(value) and id(value) not in copies:
        made = copies[id(value)] = blank(type(value))
        contents = {**memory().defaults.get(id(value), {}), **contents_of(value)}
        fill(made, {key: _deep_copy(item, deep, copies) if deep else item for key, item in contents.items()})
    return copies.get(id(value), value)


def _agreed(answers: list[Any]) -> Any:
    if len(set(answers)) > 1:
        raise Refusal("this may be one of Python's numbers or one of NumPy's", "Pass it through float() first.")
    return answers[0]


def _attribute_or(value: Any, name: str, default: Any = MISSING) -> Any:
    found = ops.get_attribute(value, name) if default is MISSING else ops.find_attribute(value, name)
    return default if found is MISSING else found


def _lazily(function: Callable[..., Iterator[Any]], iterables: int = 1000) -> Callable[..., Cursor]:
    return lambda *args, **options: Cursor(function(*map(ops.iterate, args[:iterables]), *args[iterables:], **options))


def _fold(symbol: str, values: Any, start: Any) -> Any:
    return functools.reduce(functools.partial(ops.binary, symbol), ops.iterate(values), start)


def _decided(wanted: bool, values: Any) -> Any:
    """`any` or `all`. Every item is worked out, unless an earlier one is known to settle the answer."""
    found, known = graph.FALSE, memory()
    failure, raised = known.failure, len(known.raised)
    for value in ops.iterate(values):
        if found is not graph.FALSE and (known.failure is not failure or len(known.raised) > raised):
            raise Refusal("any and all cannot be compiled over items that may raise", "Use a loop with `break`.")
        failure, found = known.failure, found | (ops.truth(value) if wanted else ~ops.truth(value))
        if found is graph.TRUE:
            break
    return scalar(found if wanted else ~found, True)


def _next(items: Any, default: Any = MISSING) -> Any:
    item = next(ops.iterate(items), default)
    return raise_now(StopIteration()) if item is MISSING else item


def _dict(items: Any = (), **named: Any) -> Any:
    pairs = items if isinstance(items, dict) else [tuple(ops.iterate(pair)) for pair in ops.iterate(items)]
    return memory().born(dict(pairs, **named))


def _replace(value: Any, **changes: Any) -> Any:
    kept = {field.name: ops.get_attribute(value, field.name) for field in dataclasses.fields(value) if field.init}
    return call(type(value), (), kept | changes)


def _quiet(**handling: str) -> Any:
    if "raise" in handling.values():
        raise Refusal("compiled code never raises FloatingPointError", "Test the result with np.isfinite.")
    return Quiet()


def _ignore_warnings(action: str, *args: Any, **options: Any) -> None:
    if action == "error":
        raise Refusal("compiled code never raises a warning", "Test the result with np.isfinite.")


class Quiet:
    """A context that only silences warnings, or these exceptions."""

    def __init__(self, *exceptions: type) -> None:
        self.exceptions = exceptions


_BUILTINS: dict[Any, Callable[..., Any]] = {
    min: functools.partial(_extreme, "<"),
    max: functools.partial(_extreme, ">"),
    sum: lambda values, start=0: _fold("+", values, start),
    math.fsum: lambda values: call(float, (_fold("+", values, 0.0),), {}),
    math.prod: lambda values, start=1: _fold("*", values, start),
    any: functools.partial(_decided, True),
    all: functools.partial(_decided, False),
    abs: functools.partial(ops.unary, "abs"),
    pow: functools.partial(ops.binary, "**"),
    divmod: lambda a, b: (ops.binary("//", a, b), ops.binary("%", a, b)),
    bool: lambda value=False: scalar(ops.truth(value), True),
    len: lambda value: (ops.special(value, "__len__") or functools.partial(len, value))(),
    range: lambda *args: range(*map(fixed, args)),
    slice: lambda *args: slice(*map(fixed, args)),
    list: lambda values=(): memory().born(_items(values)),
    tuple: lambda values=(): tuple(_items(values)),
    dict: _dict,
    iter: ops.iterate,
    next: _next,
    zip: _lazily(zip),
    enumerate: _lazily(enumerate, 1),
    reversed: lambda values: Cursor(ops.get_item(values, at) for at in reversed(range(len(values)))),
    map: lambda function, *values: Cursor(map(_callback(function), *map(ops.iterate, values))),
    isinstance: lambda value, kind: _agreed([isinstance(example, kind) for example in examples(value)]),
    type: lambda value: _agreed([type(example) for example in examples(value)]),
    callable: callable,
    getattr: _attribute_or,
    hasattr: lambda value, name: ops.find_attribute(value, name) is not MISSING,
    setattr: ops.set_attribute,
    super: super,
    copy.copy: lambda value: _deep_copy(value, deep=False),
    copy.deepcopy: _deep_copy,
    dataclasses.replace: _replace,
    functools.partial: functools.partial,
    functools.reduce: lambda f, values, *start: functools.reduce(_callback(f), ops.iterate(values), *start),
    itertools.product: _lazily(itertools.product),
    itertools.chain: _lazily(itertools.chain),
    itertools.pairwise: _lazily(itertools.pairwise),
    itertools.combinations: _lazily(itertools.combinations, 1),
    itertools.permutations: _lazily(itertools.permutations, 1),
    np.ndindex: lambda *shape: Cursor(np.ndindex(*fixed(shape))),
    np.fromiter: lambda values, dtype: structure.copy(_items(values), dtype),
    np.errstate: _quiet,
    warnings.catch_warnings: _quiet,
    warnings.simplefilter: _ignore_warnings,
    warnings.filterwarnings: _ignore_warnings,
    contextlib.suppress: Quiet,
    itertools.islice: _lazily(itertools.islice, 1),
    itertools.combinations_with_replacement: _lazily(itertools.combinations_with_replacement, 1),
    jacobian: lambda f, x, *args: traced_jacobian(_callback(f), x, *args),
    **{getattr(operator, f"__{name}__"): functools.partial(ops.binary, s) for s, (name, _) in ops.OPERATORS.items()},
}
for _original, _traced in _BUILTINS.items():
    _builtin(_original)(_traced)
