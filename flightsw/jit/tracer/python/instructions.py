"""What each bytecode instruction does, from Python 3.11 to 3.14. One that is not here is refused."""

import builtins
import dis
import sys
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any, TypeAlias

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.memory import MISSING, Unknown, contents_of, memory
from flightsw.jit.tracer.python import operators as ops
from flightsw.jit.tracer.python.calls import Quiet, call
from flightsw.jit.tracer.python.frames import INSTRUCTIONS, RETURNED, Frame, Path, Yielded, raise_now
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import fixed, outside, resolve, scalar

Step: TypeAlias = dis.Instruction
Handler: TypeAlias = Callable[[Frame, Path, Step], None]

_NULL = object()
_VERSION = sys.version_info[:2]


def _does(names: str) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        INSTRUCTIONS.update(dict.fromkeys(names.split(), handler))
        return handler

    return register


def _computes(names: str, taken: int | None, function: Callable[..., Any], gives: bool = True) -> None:
    """It takes this many values, or as many as its argument says, and gives `function(argument, *values)`."""

    @_does(names)
    def run(frame: Frame, path: Path, step: Step) -> None:
        argument = step.argrepr if step.opname == "BINARY_OP" else step.argval
        made = function(argument, *path.pop(step.argval if taken is None else taken))
        if gives:
            path.stack.append(made)


def _boolean(node: graph.Node, inverted: Any = False) -> Any:
    return scalar(~node if inverted else node, True)


def _slice(*limits: Any) -> slice:
    return slice(*map(fixed, limits))


def _dict(keys: Any, values: Any) -> Any:
    return memory().born(dict(zip(map(fixed, keys), values, strict=True)))


def _formatted(value: Any, form: Any = "") -> Any:
    plain = all(isinstance(part, str | int) for part in (value if isinstance(value, tuple) else (value,)))
    return format(value, form) if plain else ops.text()


def _joined(count: int, *parts: Any) -> Any:
    return "".join(parts) if all(isinstance(part, str) for part in parts) else ops.text()


def _intrinsic(number: int, value: Any) -> Any:
    name = {3: "stop", 5: "pos", 6: "tuple"}.get(number)
    if name is None:
        raise Refusal("this kind of statement cannot be compiled", "Write it another way.")
    return value if name == "stop" else ops.unary(name, value) if name == "pos" else tuple(resolve(value))


def _refuse_global(*_: Any) -> None:
    raise Refusal("a global variable cannot change in flight", "Keep it in an attribute that start assigns.")


_computes("NOP RESUME PRECALL EXTENDED_ARG CACHE NOT_TAKEN", 0, lambda _: None, gives=False)
_computes("POP_TOP POP_EXCEPT POP_ITER", 1, lambda *_: None, gives=False)
_computes("END_FOR", 2 if _VERSION == (3, 12) else 1, lambda *_: None, gives=False)
_computes("LOAD_CONST LOAD_SMALL_INT", 0, lambda value: value)
_computes("RETURN_GENERATOR", 0, lambda _: None)
_computes("PUSH_NULL", 0, lambda _: _NULL)
_computes("LOAD_ASSERTION_ERROR", 0, lambda _: AssertionError)
_computes("LOAD_COMMON_CONSTANT", 0, lambda number: (AssertionError, NotImplementedError, tuple, all, any)[number])
_computes("STORE_GLOBAL DELETE_GLOBAL", 0, _refuse_global)
_computes("BINARY_OP COMPARE_OP", 2, lambda op, a, b: ops.get_item(a, b) if op == "[]" else ops.binary(op, a, b))
_computes("IS_OP", 2, lambda inverted, a, b: _boolean(ops.truth(ops.identical(a, b)), inverted))
_computes("CONTAINS_OP", 2, lambda inverted, item, container: _boolean(ops.contains(container, item), inverted))
_computes("UNARY_NEGATIVE", 1, lambda _, value: ops.unary("neg", value))
_computes("UNARY_POSITIVE", 1, lambda _, value: ops.unary("pos", value))
_computes("UNARY_INVERT", 1, lambda _, value: ops.unary("invert", value))
_computes("UNARY_NOT", 1, lambda _, value: _boolean(~ops.truth(value)))
_computes("TO_BOOL", 1, lambda _, value: _boolean(ops.truth(value)))
_computes("CALL_INTRINSIC_1", 1, _intrinsic)
_computes("BINARY_SUBSCR", 2, lambda _, container, index: ops.get_item(container, index))
_computes("BINARY_SLICE", 3, lambda _, container, *limits: ops.get_item(container, _slice(*limits)))
_computes("STORE_SUBSCR", 3, lambda _, value, container, index: ops.set_item(container, index, value), gives=False)
_computes("DELETE_SUBSCR", 2, lambda _, container, index: ops.delete_item(container, index), gives=False)
_computes("STORE_SLICE", 4, lambda _, value, into, *limits: ops.set_item(into, _slice(*limits), value), gives=False)
_computes("BUILD_TUPLE", None, lambda _, *items: items)
_computes("BUILD_LIST", None, lambda _, *items: memory().born(list(items)))
_computes("BUILD_SET", None, lambda _, *items: frozenset(map(fixed, items)))
_computes("BUILD_SLICE", None, lambda _, *limits: _slice(*limits))
_computes("BUILD_STRING", None, _joined)
_computes("FORMAT_SIMPLE", 1, lambda _, value: _formatted(value))
_computes("FORMAT_WITH_SPEC", 2, lambda _, value, form: _formatted(value, form))
_computes("CONVERT_VALUE", 1, lambda *_: ops.text())
_computes("LIST_TO_TUPLE", 1, lambda _, items: tuple(resolve(items)))
_computes("GET_ITER", 1, lambda _, value: ops.iterate(value))
_computes("IMPORT_NAME", 2, lambda name, level, names: builtins.__import__(name, None, None, names, level))


def _present(value: Any, name: str) -> Any:
    value = resolve(value) if ops.may_be_missing(value) else value
    if value is MISSING:
        raise NameError(f"{name} has no value here")
    return value


@_does("LOAD_FAST LOAD_FAST_CHECK LOAD_CLOSURE LOAD_FAST_LOAD_FAST LOAD_FAST_BORROW LOAD_FAST_BORROW_LOAD_FAST_BORROW")
def _load_fast(frame: Frame, path: Path, step: Step) -> None:
    names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
    path.stack += [_present(path.names.get(name, MISSING), name) for name in names]


@_does("LOAD_FAST_AND_CLEAR")
def _set_aside(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(path.names.pop(step.argval, MISSING))


@_does("STORE_FAST STORE_FAST_STORE_FAST")
def _store_fast(frame: Frame, path: Path, step: Step) -> None:
    for name in step.argval if isinstance(step.argval, tuple) else (step.argval,):
        path.names[name] = path.stack.pop()


@_does("STORE_FAST_LOAD_FAST")
def _store_and_load(frame: Frame, path: Path, step: Step) -> None:
    stored, loaded = step.argval
    value = path.stack.pop()
    path.stack.append(value if loaded == stored else _present(path.names.get(loaded, MISSING), loaded))
    path.names[stored] = value


@_does("DELETE_FAST")
def _delete_fast(frame: Frame, path: Path, step: Step) -> None:
    path.names.pop(step.argval, None)


@_does("MAKE_CELL")
def _make_cell(frame: Frame, path: Path, step: Step) -> None:
    path.names[step.argval] = memory().born(CellType(path.names.get(step.argval, MISSING)))


@_does("COPY_FREE_VARS")
def _copy_cells(frame: Frame, path: Path, step: Step) -> None:
    path.names.update(zip(frame.function.__code__.co_freevars, frame.function.__closure__ or (), strict=True))


@_does("LOAD_DEREF")
def _load_cell(frame: Frame, path: Path, step: Step) -> None:
    cell = resolve(path.names[step.argval])
    value = _present(contents_of(cell).get("cell_contents", MISSING), step.argval)
    path.stack.append(value if id(cell) in memory().owned else outside(value))


@_does("STORE_DEREF")
def _store_cell(frame: Frame, path: Path, step: Step) -> None:
    cell = resolve(path.names[step.argval])
    memory().touch(cell)
    cell.cell_contents = path.stack.pop()


@_does("LOAD_GLOBAL")
def _load_global(frame: Frame, path: Path, step: Step) -> None:
    value = frame.function.__globals__.get(step.argval, vars(builtins).get(step.argval, MISSING))
    if value is MISSING:
        raise Refusal(f"{step.argval} is not defined", "Import it, or check its spelling.")
    # A call takes two places. Which of them is empty depends on Python's version, and does not matter here.
    path.stack += [_NULL] * ((step.arg or 0) & 1) + [outside(value)]


@_does("LOAD_ATTR LOAD_METHOD")
def _load_attribute(frame: Frame, path: Path, step: Step) -> None:
    for_call = step.opname == "LOAD_METHOD" or (_VERSION >= (3, 12) and (step.arg or 0) & 1)
    path.stack += [_NULL] * for_call + [ops.get_attribute(path.stack.pop(), step.argval)]


@_does("STORE_ATTR")
def _store_attribute(frame: Frame, path: Path, step: Step) -> None:
    value, owner = path.pop(2)
    ops.set_attribute(owner, step.argval, value)
    memory().assigned[step.argval] = frame.place(path.at - 1)


@_does("LOAD_SUPER_ATTR")
def _load_inherited(frame: Frame, path: Path, step: Step) -> None:
    _, kind, owner = path.pop(3)
    path.stack += [_NULL] * ((step.arg or 0) & 1) + [ops.get_attribute(super(kind, resolve(owner)), step.argval)]


@_does("IMPORT_FROM")
def _import_from(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(ops.get_attribute(path.stack[-1], step.argval))


@_does("COPY")
def _copy(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(path.stack[-step.argval])


@_does("SWAP")
def _swap(frame: Frame, path: Path, step: Step) -> None:
    path.stack[-1], path.stack[-step.argval] = path.stack[-step.argval], path.stack[-1]


@_does("BUILD_MAP")
def _build_map(frame: Frame, path: Path, step: Step) -> None:
    items = path.pop(2 * step.argval)
    path.stack.append(_dict(items[::2], items[1::2]))


@_does("BUILD_CONST_KEY_MAP")
def _build_keyed_map(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(_dict(path.stack.pop(), path.pop(step.argval)))


@_does("LIST_APPEND LIST_EXTEND DICT_UPDATE DICT_MERGE")
def _grow(frame: Frame, path: Path, step: Step) -> None:
    item = path.stack.pop()
    method = {"LIST_APPEND": "append", "LIST_EXTEND": "extend"}.get(step.opname, "update")
    call(getattr(resolve(path.stack[-step.argval]), method), (item,), {})


@_does("MAP_ADD")
def _add_to_map(frame: Frame, path: Path, step: Step) -> None:
    key, value = path.pop(2)
    ops.set_item(path.stack[-step.argval], key, value)


@_does("UNPACK_SEQUENCE UNPACK_EX")
def _unpack(frame: Frame, path: Path, step: Step) -> None:
    items = list(ops.iterate(path.stack.pop()))
    if step.opname == "UNPACK_EX":
        after, before = divmod(step.argval, 256)
        if len(items) < before + after:
            raise ValueError(f"{len(items)} values cannot be unpacked into {before + after} names or more")
        items[before : len(items) - after] = [memory().born(items[before : len(items) - after])]
    elif len(items) != step.argval:
        raise ValueError(f"{len(items)} values cannot be unpacked into {step.argval} names")
    path.stack += reversed(items)


@_does("FORMAT_VALUE")
def _format(frame: Frame, path: Path, step: Step) -> None:
    conversion, has_form = step.argval
    parts = path.pop(1 + has_form)
    path.stack.append(ops.text() if conversion else _formatted(*parts))


@_does("KW_NAMES")
def _name_keywords(frame: Frame, path: Path, step: Step) -> None:
    # On the stack, so that the names survive if the call splits the path.
    path.stack[-1] = _Named(path.stack[-1], frame.function.__code__.co_consts[step.arg or 0])


class _Named:
    """A call's last argument, with the names of its keyword arguments."""

    def __init__(self, value: Any, names: tuple[str, ...]) -> None:
        self.value, self.names = value, names


@_does("CALL CALL_KW")
def _call(frame: Frame, path: Path, step: Step) -> None:
    names = path.stack.pop() if step.opname == "CALL_KW" else ()
    function, *args = (value for value in path.pop(step.argval + 2) if value is not _NULL)
    if args and isinstance(args[-1], _Named):
        args[-1], names = args[-1].value, args[-1].names
    if function is super and not args:
        first = path.names[frame.function.__code__.co_varnames[0]]
        args = [path.names["__class__"].cell_contents, first.cell_contents if isinstance(first, CellType) else first]
    split, memory().place = len(args) - len(names), frame.place(path.at - 1)
    path.stack.append(call(function, tuple(args[:split]), dict(zip(names, args[split:], strict=True))))


@_does("CALL_FUNCTION_EX")
def _call_unpacked(frame: Frame, path: Path, step: Step) -> None:
    options: Any = resolve(path.stack.pop()) if _VERSION >= (3, 14) or step.argval & 1 else _NULL
    function, args = (value for value in path.pop(3) if value is not _NULL)
    path.stack.append(call(function, call(tuple, (args,), {}), {} if options is _NULL else dict(options)))


def _with_attribute(function: FunctionType, flag: int, value: Any) -> FunctionType:
    defaults = memory().born(value) if flag == 1 else function.__defaults__
    closure = tuple(map(resolve, value)) if flag == 8 else function.__closure__
    made = FunctionType(function.__code__, function.__globals__, None, defaults, closure)
    made.__kwdefaults__ = value if flag == 2 else function.__kwdefaults__
    return made


@_does("MAKE_FUNCTION")
def _make_function(frame: Frame, path: Path, step: Step) -> None:
    code = path.stack.pop()
    function = FunctionType(code, frame.function.__globals__, closure=tuple(CellType() for _ in code.co_freevars))
    for flag in (8, 4, 2, 1):
        if (step.arg or 0) & flag:
            function = _with_attribute(function, flag, path.stack.pop())
    path.stack.append(function)


@_does("SET_FUNCTION_ATTRIBUTE")
def _set_function_attribute(frame: Frame, path: Path, step: Step) -> None:
    value, function = path.pop(2)
    path.stack.append(_with_attribute(function, step.argval, value))


@_does("RETURN_VALUE RETURN_CONST")
def _return(frame: Frame, path: Path, step: Step) -> None:
    path.stack, path.names = [step.argval if step.opname == "RETURN_CONST" else path.stack[-1]], {}
    frame.jump(path, RETURNED)


@_does("YIELD_VALUE")
def _yield(frame: Frame, path: Path, step: Step) -> None:
    value, path.stack[-1] = path.stack[-1], None
    raise Yielded(value)


@_does("JUMP_FORWARD JUMP_BACKWARD JUMP_BACKWARD_NO_INTERRUPT")
def _jump(frame: Frame, path: Path, step: Step) -> None:
    frame.jump(path, frame.listing.number[step.argval])


def _jump_if(frame: Frame, path: Path, step: Step) -> None:
    value = path.stack.pop()
    test = ops.truth(ops.identical(value, None) if step.opname.endswith("NONE") else value)
    frame.fork(path, ~test if step.opname.endswith(("FALSE", "NOT_NONE")) else test, frame.listing.number[step.argval])


for _way in ("", "FORWARD_", "BACKWARD_"):
    _does(" ".join(f"POP_JUMP_{_way}IF_{what}" for what in ("TRUE", "FALSE", "NONE", "NOT_NONE")))(_jump_if)


@_does("JUMP_IF_TRUE_OR_POP JUMP_IF_FALSE_OR_POP")
def _jump_or_pop(frame: Frame, path: Path, step: Step) -> None:
    test, target = ops.truth(path.stack[-1]), frame.listing.number[step.argval]
    frame.fork(path, test if "TRUE" in step.opname else ~test, target)
    if path.at != target:
        path.stack.pop()


@_does("FOR_ITER")
def _next_item(frame: Frame, path: Path, step: Step) -> None:
    ended = Unknown("this loop has ended", "")
    path.stack.append(next(ops.iterate(path.stack[-1]), ended))
    if path.stack[-1] is ended:
        path.pop(2 if _VERSION == (3, 11) else 0)
        frame.jump(path, frame.listing.number[step.argval])


def _leaving(context: Any) -> ops.Method:
    if not isinstance(context, Quiet):
        raise Refusal("`with` can be compiled only for np.errstate and suppress", "Do this outside the methods.")
    return ops.Method(lambda *_: None, context)


@_does("LOAD_SPECIAL")
def _load_special(frame: Frame, path: Path, step: Step) -> None:
    path.stack += [_leaving(path.stack.pop()), _NULL]


@_does("BEFORE_WITH")
def _enter(frame: Frame, path: Path, step: Step) -> None:
    path.stack += [_leaving(path.stack.pop()), None]


@_does("RAISE_VARARGS RERAISE")
def _raise(frame: Frame, path: Path, step: Step) -> None:
    given = path.pop(1 if step.opname == "RERAISE" else step.argval) or [path.names.get(_HANDLED)]
    error = resolve(given[0])
    raise_now(error() if isinstance(error, type) else error)


_HANDLED = "the exception being handled"


@_does("PUSH_EXC_INFO")
def _handle(frame: Frame, path: Path, step: Step) -> None:
    path.names[_HANDLED] = path.stack[-1]
    path.stack.insert(-1, None)


@_does("WITH_EXCEPT_START")
def _is_suppressed(frame: Frame, path: Path, step: Step) -> None:
    context = path.stack[-4 if _VERSION < (3, 14) else -5].owner
    path.stack.append(isinstance(resolve(path.stack[-1]), context.exceptions))


@_does("MATCH_SEQUENCE")
def _is_sequence(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(isinstance(resolve(path.stack[-1]), list | tuple | range))


@_does("GET_LEN")
def _length(frame: Frame, path: Path, step: Step) -> None:
    path.stack.append(len(resolve(path.stack[-1])))


@_does("CHECK_EXC_MATCH")
def _match(frame: Frame, path: Path, step: Step) -> None:
    path.stack[-1] = isinstance(resolve(path.stack[-2]), path.stack[-1])
