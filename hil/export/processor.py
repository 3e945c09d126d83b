"""Run an exported object on an emulated processor, and count the instructions of each task."""

import ctypes
import io
from collections.abc import Sequence
from typing import Any, Final

import numba
import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm64_const as arm64
from unicorn import arm_const as arm
from unicorn import riscv_const as riscv
from unicorn.unicorn_py3.unicorn import uclib

from flightsw.records import Array
from ground.data.errors import RunError
from hil.export.linking import STEP, task_symbol
from hil.export.targets import TARGETS, Target
from hil.export.toolchain import build

_PAGE: Final = 0x10000
# Clear of any address at which a linker puts code.
_RAM: Final = 0x30000000
_RETURN, _THREAD, _STACK_TOP, _UPLINK, _REPLY, _ARENA = (_RAM + k * _PAGE for k in (0, 1, 3, 3, 4, 5))
_NO_CHANGE: Final = 255
# The hook's memory: these words, a count for each task and the executive, then a pair for each two bytes of code.
_BASE, _TABLE_AT, _OWNER, _COUNTS = range(4)
_ARM_MODELS: Final = {
    "cortex-m4": arm.UC_CPU_ARM_CORTEX_M4,
    "cortex-m7": arm.UC_CPU_ARM_CORTEX_M7,
    "cortex-m33": arm.UC_CPU_ARM_CORTEX_M33,
}


@numba.cfunc("void(voidptr, int64, int32, CPointer(int64))")  # type: ignore[untyped-decorator]
def _count_block(engine: Any, address: int, size: int, words: Any) -> None:
    """Unicorn calls this before each run of instructions with no branch inside. Python would take minutes."""
    at = words[_TABLE_AT] + address - words[_BASE]
    if words[at + 1] != _NO_CHANGE:
        words[_OWNER] = words[at + 1]
    stop = at + size
    while at < stop:
        at += words[at]
        words[_COUNTS + words[_OWNER]] += 1


def _link(code: bytes, target: Target) -> Any:
    """With the target's own libm and support library, since their instructions count too."""
    libraries = "--specs=nosys.specs" if target.start_up else target.example_flags
    command = f"{target.compiler} {target.flags} {libraries} main.c flightsw.o -lm -Wl,-u,{STEP}"
    files = {"flightsw.o": code, "main.c": b"int main(void) { return 0; }\n"}
    return ELFFile(io.BytesIO(build(command, files, "a count of instructions")))


def _engine(target: Target, symbols: dict[str, Any]) -> tuple[Any, list[int]]:
    """A processor with its FPU on; and its registers for four arguments, the stack and the return address."""
    assert target.triple
    if target.triple.startswith("riscv"):
        engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, getattr(unicorn, f"UC_MODE_RISCV{8 * target.pointer_bytes}"))
        engine.reg_write(riscv.UC_RISCV_REG_MSTATUS, 1 << 13)
        engine.reg_write(riscv.UC_RISCV_REG_TP, _THREAD)
        engine.reg_write(riscv.UC_RISCV_REG_GP, symbols["__global_pointer$"].st_value)
        return engine, [getattr(riscv, f"UC_RISCV_REG_{name}") for name in ("A0", "A1", "A2", "A3", "SP", "RA")]
    if target.triple.startswith("aarch64"):
        engine = unicorn.Uc(unicorn.UC_ARCH_ARM64, unicorn.UC_MODE_ARM)
        engine.reg_write(arm64.UC_ARM64_REG_TPIDR_EL0, _THREAD)
        return engine, [getattr(arm64, f"UC_ARM64_REG_{name}") for name in ("X0", "X1", "X2", "X3", "SP", "LR")]
    engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    if target.bare_metal:
        engine.ctl_set_cpu_model(_ARM_MODELS[target.cpu])
    else:
        engine.reg_write(arm.UC_ARM_REG_C1_C0_2, 0xF << 20)
        engine.reg_write(arm.UC_ARM_REG_FPEXC, 1 << 30)
        engine.reg_write(arm.UC_ARM_REG_C13_C0_3, _THREAD)
    return engine, [getattr(arm, f"UC_ARM_REG_{name}") for name in ("R0", "R1", "R2", "R3", "SP", "LR")]


def _instruction_sizes(elf: Any, image: Array, base: int) -> Array:
    """For each two bytes, the size of an instruction that starts there."""
    halves = image.view("<u2")
    if elf["e_machine"] == "EM_RISCV":
        return np.where(halves & 3 == 3, 4, 2)
    sizes = np.full(len(halves), 4)
    if elf["e_machine"] == "EM_ARM":
        # The symbols $t, $a and $d mark where Thumb code, ARM code and data begin.
        symbols = elf.get_section_by_name(".symtab").iter_symbols()
        marks = sorted(((s["st_value"] - base) // 2, s.name[:2]) for s in symbols if s.name[:2] in ("$t", "$a", "$d"))
        for (start, kind), (stop, _) in zip(marks, [*marks[1:], (len(halves), "")], strict=True):
            if kind == "$t":
                sizes[start:stop] = np.where(halves[start:stop] >= 0xE800, 4, 2)
    return sizes


class Processor:
    """`arena` is the memory to start from."""

    def __init__(self, code: bytes, target_name: str, tasks: Sequence[str], arena: bytes) -> None:
        elf = _link(code, TARGETS[target_name])
        symbols = {symbol.name: symbol.entry for symbol in elf.get_section_by_name(".symtab").iter_symbols()}
        self._engine, self._registers = _engine(TARGETS[target_name], symbols)
        self._step, self._tasks = symbols[STEP].st_value, len(tasks)
        self._returns_to = _RETURN | self._step & 1
        segments = list(elf.iter_segments("PT_LOAD"))
        base = min(segment["p_vaddr"] for segment in segments) // _PAGE * _PAGE
        self._map(base, max(segment["p_vaddr"] + segment["p_memsz"] for segment in segments))
        self._map(_RAM, _ARENA + len(arena))
        for segment in segments:
            self._engine.mem_write(segment["p_vaddr"], segment.data())
        self._engine.mem_write(_ARENA, arena)

        stop = max(segment["p_vaddr"] + segment["p_filesz"] for segment in segments if segment["p_flags"] & 1)
        image = np.frombuffer(self._engine.mem_read(base, (stop - base + 1) // 2 * 2), np.uint8)
        table = np.column_stack([_instruction_sizes(elf, image, base), np.full(len(image) // 2, _NO_CHANGE)])
        for owner, name in enumerate([*map(task_symbol, tasks), STEP]):
            start = (symbols[name].st_value - base) // 2
            table[start : start + symbols[name].st_size // 2, 1] = owner
        self._words = np.concatenate(
            [[base, _COUNTS + len(tasks) + 1, 0], np.zeros(len(tasks) + 1, int), table.ravel()]
        )
        hook = (_count_block.address, self._words.ctypes.data)
        addresses = (ctypes.c_uint64(base), ctypes.c_uint64(stop))
        handle = ctypes.byref(ctypes.c_size_t())
        if uclib.uc_hook_add(self._engine._uch, handle, unicorn.UC_HOOK_BLOCK, *map(ctypes.c_void_p, hook), *addresses):
            raise RunError("Unicorn refused the hook that counts instructions")

    def _map(self, start: int, stop: int) -> None:
        self._engine.mem_map(start, -(-(stop - start) // _PAGE) * _PAGE)

    def step(self, uplink: bytes) -> tuple[bytes, Array]:
        """The reply; and the instructions of each task, libm's included, and last those of the executive."""
        counts = self._words[_COUNTS : _COUNTS + self._tasks + 1]
        counts[:] = 0
        self._engine.mem_write(_UPLINK, uplink)
        values = (_ARENA, _UPLINK, len(uplink), _REPLY, _STACK_TOP, self._returns_to)
        for register, value in zip(self._registers, values, strict=True):
            self._engine.reg_write(register, value)
        try:
            self._engine.emu_start(self._step, _RETURN)
        except unicorn.UcError as error:
            raise RunError(f"the emulated processor took a fault: {error}") from error
        return bytes(self._engine.mem_read(_REPLY, self._engine.reg_read(self._registers[0]))), counts.copy()
