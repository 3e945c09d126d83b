"""Join a load's tasks and its executive into one LLVM module, with the table of tasks bound at link time."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, Final

import llvmlite.binding as llvm

from flightsw.core.boot import boot_image, wiring_of
from flightsw.core.computer import step_blocks
from flightsw.core.executive import WIRING, run_frame
from flightsw.core.load import Load
from flightsw.jit.audit.code import Code, keep_only, plain_name, procedure_code, step_code
from flightsw.jit.portable import portable_module
from flightsw.records import Layout

STEP: Final = "flightsw_step"
EXPORTED: Final = ("flightsw_boot", STEP, "flightsw_boot_image")

# An exception is only a status here. Its pickled description is for Python.
_EXCEPTION = re.compile(r'(?<=[ ])@"?\.const\.picklebuf\.[\w.]+"?')


def task_symbol(name: str) -> str:
    return f"task.{name}"


def _bytes(content: bytes) -> str:
    escaped = "".join(f"\\{byte:02X}" for byte in content)
    return f'[{len(content)} x i8] c"{escaped}"'


def _offset(layout: Layout, *path: str) -> int:
    """Of a field within nested records."""
    fields: Any = layout.fields
    return int(fields[path[0]][1]) + _offset(layout[path[0]], *path[1:]) if path else 0


def _wiring(load: Load, tasks: Sequence[Code], pointer_bytes: int) -> str:
    """The executive's table as a constant, with a relocation in the low end of each address."""
    content, entry = wiring_of(load).tobytes(), WIRING["tasks"].base
    members, at = [], 0
    for index, task in enumerate(tasks):
        address_at = _offset(WIRING, "tasks") + index * entry.itemsize + _offset(entry, "address")
        members += [_bytes(content[at:address_at]), f'ptr @"{task.symbol}"']
        at = address_at + pointer_bytes
    members.append(_bytes(content[at:]))
    kinds = (member.partition(' c"')[0].partition(" @")[0] for member in members)
    return f"<{{{', '.join(kinds)}}}> <{{{', '.join(members)}}}>"


def _entry_points(load: Load, executive: Code, tasks: Sequence[Code], pointer_bytes: int) -> str:
    bus = load.arena.bus
    declarations = "\n".join(
        f'declare i32 @"{symbol}"(ptr, ptr, ptr, ptr, ptr)' for symbol in {t.symbol for t in tasks}
    )

    def field(*path: str) -> str:
        return f"getelementptr i8, ptr %arena, i32 {bus.at + _offset(bus.layout, *path)}"

    return f"""
@flightsw_boot_image = constant {_bytes(boot_image(load).tobytes())}, align 8
@wiring = constant {_wiring(load, tasks, pointer_bytes)}, align 8
{declarations}
declare i32 @"{executive.symbol}"(ptr, ptr, ptr, ptr, ptr)
declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)

define void @flightsw_boot(ptr %arena) {{
  call void @llvm.memmove.p0.p0.i64(ptr %arena, ptr @flightsw_boot_image, i64 {load.arena.size}, i1 false)
  ret void
}}

define i32 @{STEP}(ptr %arena, ptr %uplink, i32 %length, ptr %reply) {{
  %result = alloca i64
  %exception = alloca i64
  %fits = icmp ule i32 %length, {bus.layout["uplink"]["content"].itemsize}
  br i1 %fits, label %run, label %refuse
run:
  %bus = {field()}
  %up = {field("uplink", "content")}
  %up_length = {field("uplink", "length")}
  %down = {field("downlink", "content")}
  %down_length = {field("downlink", "length")}
  %received = zext i32 %length to i64
  call void @llvm.memmove.p0.p0.i64(ptr %up, ptr %uplink, i64 %received, i1 false)
  store i64 %received, ptr %up_length
  call i32 @"{executive.symbol}"(ptr %result, ptr %exception, ptr %bus, ptr @wiring, ptr null) alwaysinline
  %written = load i64, ptr %down_length
  %sent = call i64 @llvm.umin.i64(i64 %written, i64 {bus.layout["downlink"]["content"].itemsize})
  call void @llvm.memmove.p0.p0.i64(ptr %reply, ptr %down, i64 %sent, i1 false)
  %count = trunc i64 %sent to i32
  ret i32 %count
refuse:
  ret i32 0
}}
"""


def _rename(module: Any, tasks: dict[str, str]) -> None:
    """Short names that are the same in every export, for the user's debugger and linker map."""
    seen: Counter[str] = Counter()
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in EXPORTED:
            name = tasks.get(value.name) or plain_name(value.name).removeprefix(".numba.python.").lstrip(".")
            name = re.sub(r"\.\d+$", "", name)
            seen[name] += 1
            value.name = name if seen[name] == 1 else f"{name}.{seen[name]}"


def linked_text(load: Load, pointer_bytes: int) -> str:
    """The whole load in LLVM's text form, before any optimisation."""
    tasks = {
        name: step_code(task.step, *(block.layout for block in step_blocks(load, name)))
        for name, task in load.tasks.items()
    }
    executive = procedure_code(run_frame, load.arena.bus.layout, WIRING, None)
    module = llvm.parse_assembly(_entry_points(load, executive, list(tasks.values()), pointer_bytes))
    compiled = portable_module(code.library for code in (executive, *tasks.values()))
    module.triple, module.data_layout = compiled.triple, compiled.data_layout
    module.link_in(compiled)
    module = llvm.parse_assembly(_EXCEPTION.sub("null", str(module)).replace("nonnull null", "null"))
    keep_only(module, EXPORTED)
    _rename(module, {code.symbol: task_symbol(name) for name, code in tasks.items()})
    return str(module)
