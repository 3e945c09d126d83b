"""Make code that was optimised for this machine fit another, without touching its arithmetic."""

import re
from importlib.resources import files
from typing import Any

import llvmlite.binding as llvm

from flightsw.jit.audit.stack import MachineCode, generate
from ground.data.errors import RunError
from hil.export.targets import Target

# Up to this size a copy or a fill becomes a few instructions, and beyond it a call.
_INLINE_BYTES = 96
_MEMORY_CALL = re.compile(r"(?<=call void )@llvm\.(memcpy|memmove|memset)\.((?:p0\.)+i64)(\(.*i64 (\S+), i1 \w+\))")
_LAID_OUT = re.compile(r"(= (?:alloca|getelementptr(?: inbounds| nuw| nusw)*) )(.*?)(, (?:ptr|align|<\d+ x ptr>) [^}])")
_PACKED_POINTERS = re.compile(r"(?:load|store) (?:<\d+ x ptr>|\[\d+ x ptr\]|\{[^}]*\bptr\b)")


def _own_memory_routines(text: str) -> str:
    """So that the object needs no C library."""

    def replace(call: re.Match[str]) -> str:
        kind, overload, arguments, size = call.groups()
        if kind != "memmove" and size.isdigit() and int(size) <= _INLINE_BYTES:
            return f"@llvm.{kind}.inline.{overload}{arguments}"
        return f"@memory.{'fill' if kind == 'memset' else 'move'}{arguments}"

    return _MEMORY_CALL.sub(replace, text) + files(__package__).joinpath("templates/memory.ll").read_text()


def _wide_pointer_slots(text: str) -> str:
    """The optimiser has turned fields into byte offsets, so a pointer in memory must keep its eight bytes."""
    if found := _PACKED_POINTERS.search(text):
        raise RunError(f"the load cannot be exported to a 32-bit target: it moves pointers in bulk ({found[0]})")
    return _LAID_OUT.sub(lambda line: line[1] + re.sub(r"\bptr\b", "i64", line[2]) + line[3], text)


def _machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple or llvm.get_process_triple()).create_target_machine(
        target.cpu, target.features, reloc="pic" if target.position_independent else "static", codemodel="small"
    )


def machine_code(text: str, target: Target) -> MachineCode:
    """LLVM fuses a multiply with an add only where the code allows it, and flight code never does."""
    text = _own_memory_routines(text)
    return generate(_wide_pointer_slots(text) if target.pointer_bytes < 8 else text, _machine(target))
