"""Each function's LLVM code as it is before any optimiser has shaped it for a processor."""

import zlib
from collections.abc import Iterable
from typing import Any, Final

import llvmlite.binding as llvm
from llvmlite import ir

VECTOR_SWITCH: Final = "has_vectors"
HOST_SWITCH: Final = "is_this_processor"


def switch(builder: Any, name: str) -> Any:
    """A constant of the code, which is true unless an export changes it."""
    constant = builder.module.globals.get(name)
    if constant is None:
        constant = ir.GlobalVariable(builder.module, ir.IntType(1), name)
        constant.linkage, constant.global_constant, constant.initializer = "linkonce_odr", True, ir.IntType(1)(1)
    return builder.load(constant)


def packed(module: Any) -> bytes:
    return zlib.compress(module.as_bitcode(), 1)


def portable_parts(libraries: Iterable[Any]) -> list[bytes]:
    """The modules of these libraries, and of all that they call."""
    parts: dict[bytes, None] = {}
    for library in dict.fromkeys(libraries):
        if hasattr(library, "portable"):
            parts |= dict.fromkeys([*library.portable, *portable_parts(library._linking_libraries)])
        else:
            # Numba compiled it for someone else, so it exists only as optimised.
            parts[packed(library._get_module_for_linking())] = None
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
