"""The processors that a load can be exported to. The command line imports this, so it imports nothing slow."""

from dataclasses import dataclass
from typing import Final


@dataclass(frozen=True, kw_only=True)
class Target:
    triple: str | None
    """It has four parts, because LLVM reads a three-part one as soft-float. None is this machine."""
    cpu: str = ""
    features: str = ""
    abi: str = ""
    pointer_bytes: int = 8
    bare_metal: bool = False
    vectors: bool = False
    compatible: str = "1"
    """True in the C preprocessor where the firmware's compiler flags allow for this code."""
    compiler: str
    flags: str = ""
    example_flags: str = "-static"
    start_up: tuple[str, ...] = ()
    emulator: str = ""
    cycles: tuple[float, float] | None = None
    """The usual range of cycles for an instruction, from memory with no wait states."""

    @property
    def sources(self) -> tuple[str, ...]:
        return ("main.c", *self.start_up)

    @property
    def build_command(self) -> str:
        words = (self.compiler, self.flags, self.example_flags, "-O2", *self.sources, "flightsw.o -lm -o flight")
        return " ".join(filter(None, words))


def _cortex_m(
    cpu: str, architecture: str, fpu: str, board: str, compatible: str, cycles: tuple[float, float]
) -> Target:
    vectors = "0x10000000,-Ttext-segment=0x10008000" if board == "an505" else "0"
    return Target(
        triple=f"thumb{architecture}-unknown-none-eabihf",
        cpu=cpu,
        pointer_bytes=4,
        bare_metal=True,
        compatible=f"defined(__ARM_PCS_VFP) && __ARM_ARCH_PROFILE == 'M' && {compatible}",
        compiler="arm-none-eabi-gcc",
        flags=f"-mcpu={cpu} -mfpu={fpu} -mfloat-abi=hard",
        example_flags=f"--specs=rdimon.specs -Wl,--section-start=.vectors={vectors},-z,noexecstack",
        start_up=(f"mps2_{board}.c",),
        emulator=f"qemu-system-arm -M mps2-{board} -nographic -semihosting -kernel",
        cycles=cycles,
    )


TARGETS: Final = {
    "host": Target(triple=None, vectors=True, compiler="gcc", example_flags=""),
    "aarch64": Target(
        triple="aarch64-unknown-linux-gnu",
        vectors=True,
        compiler="aarch64-linux-gnu-gcc",
        emulator="qemu-aarch64",
        cycles=(0.5, 2.0),
    ),
    # NEON flushes tiny numbers to zero, and not every ARMv7 has it.
    "armv7": Target(
        triple="armv7-unknown-linux-gnueabihf",
        features="+vfp3d16,-d32,-neon",
        pointer_bytes=4,
        compatible="defined(__ARM_PCS_VFP) && (__ARM_FP & 8) && __ARM_ARCH >= 7",
        compiler="arm-linux-gnueabihf-gcc",
        emulator="qemu-arm",
        cycles=(0.7, 2.5),
    ),
    "cortex-m4f": _cortex_m("cortex-m4", "v7em", "fpv4-sp-d16", "an386", "defined(__ARM_FEATURE_DSP)", (1.15, 1.8)),
    "cortex-m33": _cortex_m(
        "cortex-m33", "v8m.main", "fpv5-sp-d16", "an505", "__ARM_ARCH >= 8 && defined(__ARM_FEATURE_DSP)", (1.1, 1.8)
    ),
    "cortex-m7": _cortex_m("cortex-m7", "v7em", "fpv5-d16", "an500", "(__ARM_FP & 8)", (0.7, 2.0)),
    "rv32imafc": Target(
        triple="riscv32-unknown-none-elf",
        cpu="generic-rv32",
        features="+m,+a,+f,+c",
        abi="ilp32f",
        pointer_bytes=4,
        bare_metal=True,
        compatible="defined(__riscv_float_abi_single) && defined(__riscv_mul) && defined(__riscv_compressed)",
        compiler="riscv64-unknown-elf-gcc",
        flags="-march=rv32imafc -mabi=ilp32f --specs=picolibc.specs",
        example_flags="--oslib=semihost --crt0=semihost -Wl,--defsym=__flash=0x80000000,--defsym=__flash_size=4M,"
        "--defsym=__ram=0x80400000,--defsym=__ram_size=4M,--defsym=__stack_size=64K",
        emulator="qemu-system-riscv32 -M virt -bios none -nographic -semihosting -kernel",
        cycles=(1.1, 2.5),
    ),
    "rv64gc": Target(
        triple="riscv64-unknown-linux-gnu",
        cpu="generic-rv64",
        features="+m,+a,+f,+d,+c",
        abi="lp64d",
        compatible="defined(__riscv_float_abi_double) && defined(__riscv_mul) && defined(__riscv_compressed)",
        compiler="riscv64-linux-gnu-gcc",
        emulator="qemu-riscv64",
        cycles=(0.7, 2.5),
    ),
}
FMU: Final = "fmu"
GOALS: Final = ("speed", "size")
