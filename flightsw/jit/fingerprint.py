"""A digest of everything that Numba freezes into a compiled function.

Numba's own cache looks only at the function's file, so it serves stale code after an edit to a
callee or a constant in another file. This digest follows the names that the bytecode uses instead.
"""

import dis
import enum
import hashlib
import re
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

# Their versions are in the cache key, so their insides need no digest.
_LIBRARIES = ("numba", "numpy", "llvmlite", "math", "builtins")
_LOAD_GLOBAL = re.compile(re.escape(bytes([dis.opmap["LOAD_GLOBAL"]])))
# With more names than this, an instruction's argument may begin in the one before.
_SHORT_NAMES = 128
_PLAIN = (int, float, str, bool, type(None))
_digests: WeakKeyDictionary[FunctionType, bytes] = WeakKeyDictionary()
_own_digests: WeakKeyDictionary[FunctionType, bytes] = WeakKeyDictionary()


def fingerprint(function: FunctionType) -> bytes:
    """Digest of a function's bytecode and of all that it can reach."""
    if function not in _digests:
        _digests[function] = b"recursive"
        digest = hashlib.sha256()
        for part in _function_parts(function):
            digest.update(part + b"\0")
        _digests[function] = digest.digest()
    return _digests[function]


def identity(function: FunctionType) -> str:
    """Tells apart the closures of one factory; unlike the fingerprint, it survives edits."""
    captured = (cell.cell_contents for cell in function.__closure__ or ())
    names = (identity(v.py_func) if hasattr(v, "py_func") else _value_digest(v).hex() for v in captured)
    return f"{function.__module__}.{function.__qualname__}({','.join(names)})"


def _function_parts(function: FunctionType) -> Iterator[bytes]:
    codes = list(_nested(function.__code__))
    attributes = tuple(sorted({name for code in codes for name in code.co_names}))
    for code in codes:
        yield _code_digest(code)
        for name in _globals_loaded(code):
            if name in function.__globals__:
                yield _value_digest(function.__globals__[name], attributes)
    for cell in function.__closure__ or ():
        yield _value_digest(cell.cell_contents, attributes)
    yield _value_digest(function.__defaults__)


def _globals_loaded(code: CodeType) -> Iterator[str]:
    """`dis.get_instructions` would take a tenth of a second at every start."""
    operations, arguments = code.co_code[::2], code.co_code[1::2]
    places = (found.start() for found in _LOAD_GLOBAL.finditer(operations))
    if len(code.co_names) <= _SHORT_NAMES:
        return iter(dict.fromkeys(code.co_names[arguments[place] >> 1] for place in places))
    return iter(code.co_names)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _code_digest(code: CodeType) -> bytes:
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return code.co_code + code.co_exceptiontable + repr(names).encode() + _value_digest(constants)


def _value_digest(value: Any, attributes: tuple[str, ...] = ()) -> bytes:
    """`attributes` are the names that the code may look up, should the value be a module."""
    if type(value) in _PLAIN:
        return repr(value).encode()
    if hasattr(value, "py_func"):
        options = sorted(getattr(value, "targetoptions", {}).items())
        return fingerprint(value.py_func) + repr(options).encode()
    if isinstance(value, ModuleType):
        return _module_digest(value, attributes)
    if isinstance(value, enum.EnumMeta):
        return repr(dict(value.__members__)).encode()
    if isinstance(value, np.ndarray | np.generic):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, tuple | list):
        return repr(getattr(value, "_fields", "")).encode() + b",".join(map(_value_digest, value)) + b")"
    if isinstance(value, frozenset):
        return b",".join(sorted(map(_value_digest, value)))
    if callable(value):
        return _callable_digest(getattr(value, "_defn", value))
    # An object known only by its address is one that Numba cannot freeze.
    return re.sub(r" at 0x[0-9a-fA-F]+>$", ">", repr(value)).encode()


def _module_digest(module: ModuleType, attributes: tuple[str, ...]) -> bytes:
    parts = [module.__name__.encode()]
    if module.__name__.partition(".")[0] not in _LIBRARIES:
        for name in attributes:
            if name in vars(module):
                # Dropping the name just followed ends the walk when modules import each other.
                rest = tuple(other for other in attributes if other != name)
                parts.append(_value_digest(vars(module)[name], rest))
    return b",".join(parts)


def _callable_digest(value: Any) -> bytes:
    module = getattr(value, "__module__", None) or "builtins"
    name = f"{module}.{getattr(value, '__qualname__', value)}{getattr(value, '_fields', '')}".encode()
    if module.partition(".")[0] in _LIBRARIES or not isinstance(value, FunctionType):
        return name
    # A plain function compiles through an overload or an intrinsic, which lives beside it.
    beside = (getattr(other, "_defn", other) for other in value.__globals__.values())
    siblings = [other for other in beside if isinstance(other, FunctionType) and other.__module__ == module]
    return name + hashlib.sha256(b"".join(map(_own_code, siblings))).digest() + fingerprint(value)


def _own_code(function: FunctionType) -> bytes:
    if function not in _own_digests:
        _own_digests[function] = hashlib.sha256(b"".join(map(_code_digest, _nested(function.__code__)))).digest()
    return _own_digests[function]
