"""Optimise a load's code for its target, and generate it, without touching its arithmetic."""

import re
from typing import Any

import llvmlite.binding as llvm

from flightsw.jit.audit.stack import MachineCode, generate
from flightsw.jit.portable import HOST_SWITCH, VECTOR_SWITCH
from hil.export.c_text import template
from hil.export.targets import Target

# Up to this size a copy or a fill becomes a few instructions, and beyond it a call.
_INLINE_BYTES = 48
_MEMORY_CALL = re.compile(r"(?<=call void )@llvm\.(mem\w+)\.((?:p0\.)+i\d+)(\(.*)i(32|64) (\S+), i1 \w+\)")
_DEFINITION = re.compile(r"^(define [^@]*@\"?(\S+?)\(.*?\))( #\d+)? \{$", re.MULTILINE)
# Left as a load and a store, a record is copied through a register for each byte.
_RECORD_COPY = re.compile(r"(%\S+) = load (\[(\d+) x i8\]), ptr (\S+), align 1\n +store \2 \1, ptr (\S+), align 1")


def _own_memory_routines(text: str) -> str:
    """So that the object needs no C library."""

    def replace(call: re.Match[str]) -> str:
        kind, overload, places, width, size = call.groups()
        if kind != "memmove" and size.isdigit() and int(size) <= _INLINE_BYTES:
            return f"@llvm.{kind}.inline.{overload}{places}i{width} {size}, i1 false)"
        return f"@memory.{'fill' if kind == 'memset' else 'move'}.i{width}{places}i{width} {size})"

    return _MEMORY_CALL.sub(replace, text) + template("memory.ll")


def _machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple or llvm.get_process_triple()).create_target_machine(
        target.cpu,
        target.features,
        reloc="static" if target.bare_metal else "pic",
        codemodel="small",
        abiname=target.abi,
    )


def optimised(text: str, target: Target, goal: str) -> Any:
    """`goal` is "speed" or "size". LLVM fuses a multiply with an add only where the code allows it: nowhere."""

    def attributes(found: re.Match[str]) -> str:
        # Each task stays a function, for the user's profiler and for ours. Kernels are no longer forced inline.
        return f"{found[1]} {'optsize minsize' * (goal == 'size')} {'noinline' * found[2].startswith('task.')} {{"

    machine = _machine(target)
    text = _RECORD_COPY.sub(r"call void @llvm.memmove.p0.p0.i64(ptr \5, ptr \4, i64 \3, i1 false)", text)
    for name in [HOST_SWITCH] if target.vectors else [HOST_SWITCH, VECTOR_SWITCH]:
        text = re.sub(rf"(@{name} = .*i1) true", r"\1 false", text)
    module = llvm.parse_assembly(_DEFINITION.sub(attributes, text), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = llvm.create_pipeline_tuning_options(2)
    options.slp_vectorization = options.loop_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def machine_code(module: Any, target: Target) -> MachineCode:
    return generate(_own_memory_routines(str(module)), _machine(target))
