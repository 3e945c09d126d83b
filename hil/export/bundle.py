"""The files of an export, and the report on them."""

from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from flightsw.core.arena import STACK_WORDS, WORD_BYTES
from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from flightsw.jit import INTERPRETED
from ground.data.errors import InputError
from hil.export.header import header
from hil.export.linking import STEP, linked_text, task_symbol
from hil.export.retarget import machine_code
from hil.export.targets import TARGETS

# The two fields that matter here, by the width of an address.
_ELF_SYMBOL = {
    4: np.dtype({"names": ["name", "section"], "formats": ["<u4", "<u2"], "offsets": [0, 14], "itemsize": 16}),
    8: np.dtype({"names": ["name", "section"], "formats": ["<u4", "<u2"], "offsets": [0, 6], "itemsize": 24}),
}


@dataclass(frozen=True)
class Bundle:
    files: dict[str, bytes]
    report: dict[str, Any]


def _sections(content: bytes) -> dict[str, bytes]:
    sections = llvm.ObjectFileRef.from_data(content).sections()
    return {(section.name() or b"").decode(): section.data() or b"" for section in sections}


def _undefined_symbols(sections: dict[str, bytes], pointer_bytes: int) -> list[str]:
    symbols = np.frombuffer(sections.get(".symtab", b""), _ELF_SYMBOL[pointer_bytes])
    starts = symbols["name"][(symbols["section"] == 0) & (symbols["name"] > 0)]
    return sorted(sections[".strtab"][start:].partition(b"\0")[0].decode() for start in starts)


def export(load: Load, target_name: str) -> Bundle:
    if INTERPRETED:
        raise InputError("an export is compiled code, so it cannot be made with --no-jit")
    target = TARGETS[target_name]
    code = machine_code(linked_text(load, target.pointer_bytes), target)
    tasks = tuple(filter(code.frames.__contains__, map(task_symbol, load.tasks)))
    chain = code.deepest(STEP, by_address=tasks)
    sections = _sections(code.content)

    def size_of(*prefixes: str) -> int:
        return sum(len(content) for name, content in sections.items() if name.startswith(prefixes))

    report = {
        "target": target_name,
        "code_bytes": size_of(".text", "__text"),
        "constant_bytes": size_of(".rodata", ".data.rel.ro", "__const", "__literal"),
        "arena_words": load.arena.size // WORD_BYTES,
        "used_words": sum(load.words.values()),
        "budget_words": load.flight.memory_words,
        "stack_bytes": code.stack_bytes(chain),
        "stack_reserve_bytes": STACK_WORDS * WORD_BYTES,
        "deepest_calls": chain,
        "undefined_symbols": _undefined_symbols(sections, target.pointer_bytes),
        "build": target.build_command,
    }
    made = {
        "flightsw.o": code.content,
        "flightsw.h": header(load, target_name, code.stack_bytes(chain)).encode(),
        "boot.bin": boot_image(load).tobytes(),
    }
    return Bundle(made, report)


def examples_for(target_name: str) -> dict[str, bytes]:
    """The example program's sources, which are the same for every load."""
    return {name: files(__package__).joinpath("templates", name).read_bytes() for name in TARGETS[target_name].sources}


def describe(report: dict[str, Any]) -> str:
    verdict = "OVER" if report["stack_bytes"] > report["stack_reserve_bytes"] else "within"
    lines = {
        "code": "{code_bytes:,} bytes, and {constant_bytes:,} of constants with the boot image",
        "arena": "{arena_words:,} words; {used_words:,} of {budget_words:,} with the stack reserve and CRC table",
        "stack": "at most {stack_bytes:,} bytes without libm, " + verdict + " the reserve of {stack_reserve_bytes:,}",
        "needs": ", ".join(report["undefined_symbols"]) or "no other code",
        "build": "{build}",
    }
    if report["kept"]:
        lines["kept"] = f"your edited {' and '.join(report['kept'])}; delete it to get the example again"
    heading = "{scenario} with {estimator}, for {target}"
    return "\n".join([heading, *(f"  {label:<6} {text}" for label, text in lines.items())]).format(**report)
