"""The files of an export, and the report on them."""

from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from flightsw.checks import is_uncompiled
from flightsw.core.arena import WORD_BYTES, BudgetError
from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from flightsw.jit.audit.code import host_symbols, is_libm
from flightsw.records import round_up
from ground.data.errors import InputError, RunError
from hil.export.c_text import template
from hil.export.calls import calls_header, example_task
from hil.export.fmu import FMU_FILE, fmu
from hil.export.header import header
from hil.export.linking import STEP, linked_text, task_symbol
from hil.export.retarget import machine_code, optimised
from hil.export.targets import FMU, TARGETS

# The deepest that libm goes, in reducing a large angle, is about 800 bytes in newlib.
_LIBM_STACK_BYTES = 1024
_SOFTWARE_DOUBLES = frozenset({"__aeabi_dmul", "__muldf3"})
_CONSTANT_SECTIONS = (b".rodata", b".srodata", b".sdata", b".data.rel.ro", b".rdata", b"__const", b"__literal")
# The two fields that matter here, by the width of an address.
_ELF_SYMBOL = {
    4: np.dtype({"names": ["name", "section"], "formats": ["<u4", "<u2"], "offsets": [0, 14], "itemsize": 16}),
    8: np.dtype({"names": ["name", "section"], "formats": ["<u4", "<u2"], "offsets": [0, 6], "itemsize": 24}),
}


@dataclass(frozen=True)
class Bundle:
    files: dict[str, bytes]
    report: dict[str, Any]


def _undefined_symbols(content: bytes, module: Any, pointer_bytes: int) -> list[str]:
    """From an ELF object's table. Other objects are for 64-bit hosts, where the code generator adds no calls."""
    if not content.startswith(b"\x7fELF"):
        declared = (function.name.removeprefix("llvm.") for function in module.functions if function.is_declaration)
        return sorted({name.partition(".")[0] for name in declared if is_libm(name.partition(".")[0])})
    sections = {section.name(): section.data() for section in llvm.ObjectFileRef.from_data(content).sections()}
    symbols = np.frombuffer(sections[b".symtab"], _ELF_SYMBOL[pointer_bytes])
    starts = symbols["name"][(symbols["section"] == 0) & (symbols["name"] > 0)]
    return sorted(sections[b".strtab"][start:].partition(b"\0")[0].decode() for start in starts)


def _sizes(content: bytes) -> dict[str, int]:
    sizes = {"code_bytes": 0, "constant_bytes": 0}
    for section in llvm.ObjectFileRef.from_data(content).sections():
        if section.is_text() or (section.name() or b"").startswith(_CONSTANT_SECTIONS):
            sizes["code_bytes" if section.is_text() else "constant_bytes"] += section.size()
    return sizes


def export(load: Load, target_name: str, goal: str = "speed") -> Bundle:
    """`goal` is what to optimise: "speed" or "size"."""
    if is_uncompiled():
        raise InputError("an export is compiled code, so it cannot be made with --no-jit")
    if target_name == FMU:
        host = export(load, "host", goal)
        return Bundle({FMU_FILE: fmu(load, host.files)}, host.report | {"target": FMU, "build": ""})
    target = TARGETS[target_name]
    module = optimised(linked_text(load, target.pointer_bytes), target, goal)
    if needed := host_symbols(module):
        raise RunError(f"the load cannot be exported, because it needs {', '.join(needed)} from this machine")
    code = machine_code(module, target)
    chain = code.deepest(STEP, by_address=tuple(filter(code.frames.__contains__, map(task_symbol, load.tasks))))
    reserve = round_up(code.stack_bytes(chain) + _LIBM_STACK_BYTES, WORD_BYTES)
    words = load.words | {"stack reserve": reserve // WORD_BYTES}
    if sum(words.values()) > load.flight.memory_words:
        raise InputError(f"on {target_name}, {BudgetError(words, load.flight.memory_words)}")
    report = {
        "target": target_name,
        "optimise": goal,
        "precision": load.flight.precision,
        **_sizes(code.content),
        "arena_words": load.arena.size // WORD_BYTES,
        "used_words": sum(words.values()),
        "budget_words": load.flight.memory_words,
        "stack_bytes": code.stack_bytes(chain),
        "stack_reserve_bytes": reserve,
        "deepest_calls": chain,
        "undefined_symbols": _undefined_symbols(code.content, module, target.pointer_bytes),
        "build": target.build_command,
    }
    made = {
        "flightsw.o": code.content,
        "flightsw.h": header(load, target_name, code.stack_bytes(chain)).encode(),
        "flightsw_calls.h": calls_header(load).encode(),
        "boot.bin": boot_image(load).tobytes(),
    }
    return Bundle(made, report)


def examples_for(load: Load, target_name: str) -> dict[str, bytes]:
    """The files that a user may edit."""
    if target_name == FMU:
        return {}
    texts = {name: template(name) for name in ("main.c", "CMakeLists.txt")} | {"attitude_task.c": example_task(load)}
    texts |= dict.fromkeys(TARGETS[target_name].start_up, template("mps2.c"))
    return {name: text.encode() for name, text in texts.items()}


def describe(report: dict[str, Any]) -> str:
    lines = {
        "code": "{code_bytes:,} bytes, and {constant_bytes:,} of constants with the boot image",
        "arena": "{arena_words:,} words; {used_words:,} of {budget_words:,} with the stack reserve and CRC table",
        "stack": "at most {stack_bytes:,} bytes without libm, for which the reserve is {stack_reserve_bytes:,}",
        "needs": ", ".join(report["undefined_symbols"]) or "no other code",
    }
    if report["build"]:
        lines["build"] = "{build}"
    if _SOFTWARE_DOUBLES & set(report["undefined_symbols"]) and report["precision"] == "double":
        lines["note"] = "doubles are done in software here, and are slow: try --set flight.precision=single"
    if report["kept"]:
        lines["kept"] = f"your edited {' and '.join(report['kept'])}; delete it to get the example again"
    heading = "{scenario} with {estimator}, for {target}, in {precision} precision"
    return "\n".join([heading, *(f"  {label:<6} {text}" for label, text in lines.items())]).format(**report)
