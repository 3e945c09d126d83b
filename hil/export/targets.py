"""The processors that a load can be exported to. The command line imports this, so it imports nothing slow."""

from dataclasses import dataclass
from typing import Final


@dataclass(frozen=True, kw_only=True)
class Target:
    """`triple` has four parts, because LLVM reads a three-part one as soft-float. None is this machine."""

    triple: str | None
    cpu: str = ""
    features: str = ""
    pointer_bytes: int = 8
    position_independent: bool = True
    compiler: str
    sources: tuple[str, ...] = ("main.c",)
    emulator: str = ""

    @property
    def build_command(self) -> str:
        return f"{self.compiler} -O2 {' '.join(self.sources)} flightsw.o -lm -o flight"


TARGETS: Final = {
    "host": Target(triple=None, compiler="gcc"),
    "aarch64": Target(
        triple="aarch64-unknown-linux-gnu", compiler="aarch64-linux-gnu-gcc -static", emulator="qemu-aarch64"
    ),
    # NEON flushes tiny numbers to zero, and not every ARMv7 has it.
    "armv7": Target(
        triple="armv7-unknown-linux-gnueabihf",
        features="+vfp3d16,-d32,-neon",
        pointer_bytes=4,
        compiler="arm-linux-gnueabihf-gcc -static",
        emulator="qemu-arm",
    ),
    "cortex-m7": Target(
        triple="thumbv7em-unknown-none-eabihf",
        cpu="cortex-m7",
        pointer_bytes=4,
        position_independent=False,
        compiler="arm-none-eabi-gcc -mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard --specs=rdimon.specs "
        "-Wl,--section-start=.vectors=0,-z,noexecstack",
        sources=("main.c", "mps2_an500.c"),
        emulator="qemu-system-arm -M mps2-an500 -nographic -semihosting -kernel",
    ),
}
