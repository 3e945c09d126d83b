"""Generate machine code for this process, and load it.

Numba's code may lie anywhere in memory, so it takes a ten-byte instruction to reach each constant and each callee.
A frame is straight-line code that outgrows the instruction cache, and runs a tenth quicker without those. So where it
has been tested, each object is loaded in one piece, and refers to its own parts by short offsets.
"""

import functools
from typing import Any, Final

import llvmlite.binding as llvm
import numba

_COMPACT: Final = llvm.get_process_triple().startswith("x86_64") and "linux" in llvm.get_process_triple()


def _compact_machine(codegen: Any) -> Any:
    triple, processor, features = codegen.magic_tuple()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, int(numba.config.OPT), "pic", "small", jit=True)


@functools.cache
def _tools(codegen: Any) -> tuple[Any, Any]:
    if not _COMPACT:
        return codegen._tm, codegen._engine._ee
    machine = _compact_machine(codegen)
    # Only llvmlite's own memory manager keeps an object's sections together.
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine, use_lmm=True)


def generate(codegen: Any, module: Any) -> bytes:
    """No function may be weak: the loader would pick another object's, which may be out of reach."""
    return bytes(_tools(codegen)[0].emit_object(module.clone()))


def load(codegen: Any, code: bytes) -> Any:
    """Returns the engine that knows its addresses."""
    engine = _tools(codegen)[1]
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
