"""Build the C baselines for this processor."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

# GCC's default also fuses multiplies and adds, which our kernels forgo to keep their bits.
FLAGS = ("-O3", "-march=native", "-fno-math-errno", *os.environ.get("CFLAGS", "").split())
EIGEN = Path("/usr/include/eigen3")


@functools.cache
def library(name):
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).parent / "c" / name, Path(folder) / f"{name}.so"
        compiler = [os.environ.get("CC", "cc")]
        if source.suffix == ".cpp":
            compiler = [os.environ.get("CXX", "c++"), "-std=c++17", "-DNDEBUG", f"-I{EIGEN}"]
        source = source.with_suffix(source.suffix or ".c")
        subprocess.run([*compiler, *FLAGS, "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def call(name, function, *arguments):
    """Arrays go as pointers and integers as longs."""
    target = getattr(library(name), function)
    target.restype = ctypes.c_long
    return target(*(ctypes.c_void_p(a.ctypes.data) if hasattr(a, "ctypes") else ctypes.c_long(a) for a in arguments))
