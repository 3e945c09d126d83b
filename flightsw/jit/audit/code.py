"""The LLVM code of a compiled function, whether it was just compiled or came from the cache."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Final

import llvmlite.binding as llvm
import numba
from numba.core import types
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError

from flightsw.jit.calls import signature_of
from flightsw.jit.decorators import Compiled
from flightsw.records import Layout

CompileError: Final[type[Exception]] = NumbaError

_LIBM = re.compile(
    r"(a?(sin|cos|tan)h?|atan2|sincos|exp(2|10|m1)?|log(2|10|1p)?|pow|sqrt|cbrt|hypot|erfc?|[lt]gamma|fmod|fabs"
    r"|floor|ceil|trunc|l?l?(round|rint)|nearbyint|copysign|nextafter|ldexp|frexp|fmin|fmax)f?"
)
_NAME_LENGTH = re.compile(r"\d+")


class Code:
    """A compiled function, whether it was just compiled or came from the cache."""

    def __init__(self, result: Any) -> None:
        self.library, self.symbol = result.library, str(result.fndesc.llvm_func_name)

    @cached_property
    def module(self) -> Any:
        """The function and all that it calls, as optimised for this machine. The caller may change it."""
        # `inspect_llvm` gives an empty module after a cache hit. The module kept for inlining is whole.
        with global_compiler_lock:
            module = self.library._get_module_for_linking().clone()
        assert not module.get_function(self.symbol).is_declaration
        return module


def step_code(step: Any, *layouts: Layout) -> Code:
    """The code of a task's step on these records: the very code that the flight computer runs."""
    return Code(step.callee.get_compile_result(signature_of(*layouts)))


def procedure_code(function: Any, *layouts: Layout | None) -> Code:
    """The code of a function that returns nothing. None stands for an argument that is None."""
    arguments = (types.none if layout is None else numba.from_dtype(layout) for layout in layouts)
    return Code(function.callee.get_compile_result(types.none(*arguments)))


def keep_only(module: Any, symbols: Iterable[str]) -> None:
    """Hide every other definition, and drop those that these symbols cannot reach."""
    kept = set(symbols)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration:
            value.linkage = "external" if value.name in kept else "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_merge_functions_pass()
    passes.add_constant_merge_pass()
    passes.add_strip_dead_prototype_pass()
    machine = llvm.Target.from_default_triple().create_target_machine()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def is_libm(name: str) -> bool:
    return bool(_LIBM.fullmatch(name))


def host_symbols(module: Any) -> list[str]:
    """What a module needs besides libm: Python, Numba's runtime, an allocator. Flight code needs none."""
    needed = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
    return sorted(name for name in needed if not name.startswith("llvm.") and not is_libm(name))


def plain_name(symbol: str) -> str:
    """`module.function` from one of Numba's symbols. Any other symbol is returned as it is."""
    prefix, mark, _ = symbol.partition("_ZN")
    if not mark:
        return symbol
    parts, at = [], len(prefix + mark)
    while length := _NAME_LENGTH.match(symbol, at):
        at = length.end() + int(length[0])
        parts.append(symbol[length.end() : at])
    return prefix + ".".join([part for part in parts if not part.startswith("_3c")][-2:])


def is_plain_njit(value: object) -> bool:
    """True for a function under Numba's own decorator, which may allocate."""
    return isinstance(value, Dispatcher) and not isinstance(value, Compiled)


def forgo_cache(function: Any) -> None:
    """Numba's own cache misses edits to what a function calls."""
    function._cache = NullCache()
