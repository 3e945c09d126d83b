"""Turn what the compiler or the audit found into the user's own line, and a remedy."""

import difflib
import dis
import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from flightsw.core.declaration import Declaration
from flightsw.jit.audit.code import is_plain_njit
from flightsw.records import Layout
from ground.data.errors import InputError
from ground.plugins.importing import is_user_file
from ground.plugins.places import Place, place_of

_ALLOCATES = (
    "allocates memory",
    "Keep arrays in the state record, and fill or copy them with a loop or `store`. Use tuples for small vectors.",
)
_DEBUGGING = ("uses {0}, which needs Python", "Run with --no-jit to debug, or send the value as telemetry.")
_NUMPY = ("uses {0}, which needs code that the flight computer lacks", "Use flightsw.kernels, or write the loop.")
# What the compiler says, then what is wrong and what to do. The first that matches is used.
_LESSONS = {
    r"wrong shape for (\w+): (.+)": (
        "gives {0} an array of the wrong shape: {1}",
        "Check the order of the arguments, and the fields' sizes in the record.",
    ),
    r"Untyped global name '(breakpoint|input|open|pdb)'": _DEBUGGING,
    r"Untyped global name '(\w+)':.* <class 'function'>": (
        "calls {0}, which is not compiled",
        "Put @kernel, from flightsw.plugin, above it.",
    ),
    r"NameError: name '(\w+)' is not defined": ("uses {0}, which is not defined", "Import it, or check its spelling."),
    r"Untyped global name '(\w+)'": (
        "uses {0}, which compiled code cannot hold",
        "Constants may be numbers, tuples and arrays. Put anything else in the settings, as numbers.",
    ),
    r"No conversion from (.+?) to int64": ("returns {0}, not a status", "End every path with `return OK`."),
    r"NRT required|NRT_|Only accept returning of array|requires the NRT": _ALLOCATES,
}
_NEEDS_HOST = ("print", "random", "dot", "vdot", "@", "linalg")
_LOCATION = re.compile(r'File "(.+)", line (\d+)| at (.+) \((\d+)\)$', re.MULTILINE)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_FIRST_WORDS = ("Failed in ", "During: ")


def _references(function: Callable[..., Any]) -> Iterator[tuple[Place, str, Any]]:
    """Each name or operator that a function uses, with its value where that is known before it runs."""
    scope = {**function.__globals__, **inspect.getclosurevars(function).nonlocals}
    value = None
    for step in dis.get_instructions(function):
        name = step.argrepr if step.opname == "BINARY_OP" else step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = scope.get(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            value = getattr(value, step.argval, None) if inspect.ismodule(value) else None
        else:
            value = None
            if step.opname not in ("STORE_ATTR", "BINARY_OP"):
                continue
        line = (step.positions and step.positions.lineno) or function.__code__.co_firstlineno
        yield Place(function.__code__.co_filename, line), name, value


def _reached(function: Callable[..., Any], callers: tuple[Any, ...] = ()) -> Iterator[tuple[Place, str, Any, bool]]:
    """The references of a step and of the user's compiled functions below it, and whether each is recursive."""
    for place, name, value in _references(function):
        callee = getattr(value, "py_func", None)
        recursive = callee in (function, *callers)
        yield place, name, value, recursive
        if callee and not recursive and is_user_file(callee.__code__.co_filename):
            yield from _reached(callee, (function, *callers))


def recursion_in(user: Declaration) -> InputError | None:
    for place, name, _, recursive in _reached(user.function):
        if recursive:
            return place.refusal(f"{name} is recursive, so the stack has no bound", "Write it as a bounded loop.")
    return None


def _place_of_error(user: Declaration, error: Exception, message: str) -> Place:
    """Numba names the innermost place first. A bare assertion names none, but its compiler knows where it was."""
    places = [Place(found[1] or found[3], int(found[2] or found[4])) for found in _LOCATION.finditer(message)]
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if where := getattr(frame.f_locals.get("inst"), "loc", None):
            places.append(Place(where.filename, where.line))
    return next((place for place in places if is_user_file(place.file)), place_of(user.function))


def _lesson(error: Exception, message: str) -> tuple[str, str]:
    for pattern, (problem, remedy) in _LESSONS.items():
        if found := re.search(pattern, message):
            return problem.format(*found.groups()), remedy
    if isinstance(error, KeyError):
        return f"passes a kernel a record that lacks the field {error}", "Check the order of the kernel's arguments."
    if isinstance(error, AssertionError):
        return "mixes arrays of different shapes or types", "Copy with `store` or a loop."
    first = next((line for line in message.splitlines() if line.strip() and not line.startswith(_FIRST_WORDS)), "")
    return (
        f"does not compile: {first.strip().rstrip(':') or type(error).__name__}",
        "Flight code is numbers, tuples, records and loops. Try it with --no-jit, where Python's own errors show.",
    )


def _field_names(layout: Layout) -> Iterator[str]:
    for name in layout.base.names or ():
        yield name
        yield from _field_names(layout.base[name])


def _unknown_field(user: Declaration, missing: str, layouts: Sequence[Layout]) -> InputError | None:
    """Numba gives the name alone, with neither the line nor the record."""
    known = {name for layout in layouts for name in _field_names(layout)} - {missing}
    nearest = difflib.get_close_matches(missing, known, n=1)
    remedy = f"Did you mean {nearest[0]}?" if nearest else "Declare it in the state, the settings or the telemetry."
    for place, name, _, _ in _reached(user.function):
        if name == missing:
            return place.refusal(f"{user.name} uses {missing}, which is not a field of that record", remedy)
    return None


def compile_refusal(user: Declaration, error: Exception, layouts: Sequence[Layout]) -> InputError:
    if isinstance(error, KeyError) and (refusal := _unknown_field(user, str(error.args[0]), layouts)):
        return refusal
    message = _COLOUR.sub("", str(error))
    problem, remedy = _lesson(error, message)
    return _place_of_error(user, error, message).refusal(f"{user.name} {problem}", remedy)


def host_refusal(user: Declaration, symbols: Sequence[str]) -> InputError:
    """For code that compiled, but needs these symbols from the host."""
    allocates = any(symbol.startswith("NRT_") for symbol in symbols)
    for place, name, value, _ in _reached(user.function):
        if allocates and is_plain_njit(value):
            problem = f"calls {name}, which was compiled with Numba's allocator"
            return place.refusal(f"{user.name} {problem}", f"Put @kernel above {name}, in place of @njit.")
        if (name in _NEEDS_HOST or f"numba_{name}" in symbols) and not hasattr(value, "py_func"):
            problem, remedy = _DEBUGGING if name == "print" else _NUMPY
            return place.refusal(f"{user.name} {problem.format(name)}", remedy)
    problem, remedy = _ALLOCATES if allocates else _NUMPY
    return place_of(user.function).refusal(f"{user.name} {problem.format(', '.join(symbols[:3]))}", remedy)
