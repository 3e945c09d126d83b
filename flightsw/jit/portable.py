"""Keep each function's LLVM code as it is before this machine's optimiser has shaped it, for other processors."""

import zlib
from collections.abc import Iterable
from typing import Any, Final

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.codegen import CPUCodeLibrary

VECTOR_SWITCH: Final = "has_vectors"

_optimise_functions = CPUCodeLibrary._optimize_functions


def _keep_then_optimise(library: Any, module: Any) -> None:
    vars(library).setdefault("portable", []).append(zlib.compress(module.as_bitcode(), 1))
    _optimise_functions(library, module)


# On the class, because Numba makes libraries of its own for the operators and built-ins that our code calls.
CPUCodeLibrary._optimize_functions = _keep_then_optimise


def has_vectors(builder: Any) -> Any:
    """A constant of the code, which is true unless an export changes it."""
    switch = builder.module.globals.get(VECTOR_SWITCH)
    if switch is None:
        switch = ir.GlobalVariable(builder.module, ir.IntType(1), VECTOR_SWITCH)
        switch.linkage, switch.global_constant, switch.initializer = "linkonce_odr", True, ir.IntType(1)(1)
    return builder.load(switch)


def portable_parts(libraries: Iterable[Any]) -> list[bytes]:
    """The modules of these libraries, and of all that they call."""
    parts: dict[bytes, None] = {}
    for library in dict.fromkeys(libraries):
        if library._linking_libraries and not getattr(library, "gathered", False):
            library.portable, library.gathered = [*library.portable, *portable_parts(library._linking_libraries)], True
        parts |= dict.fromkeys(library.portable)
    return list(parts)


def portable_module(libraries: Iterable[Any]) -> Any:
    """Those modules linked into one."""
    whole, *others = (llvm.parse_bitcode(zlib.decompress(part)) for part in portable_parts(libraries))
    for module in (whole, *others):
        for function in module.functions:
            # Numba's helpers recur in several modules. Unlike `linkonce`, these stay though nothing uses them yet.
            if not function.is_declaration and function.linkage in (llvm.Linkage.external, llvm.Linkage.linkonce_odr):
                function.linkage = "weak_odr"
    for module in others:
        whole.link_in(module)
    return whole
