"""Build the C baselines for this processor."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

# GCC's default also fuses multiplies and adds, which our kernels forgo to keep their bits.
FLAGS = ("-O3", "-march=native", "-fno-math-errno")


@functools.cache
def library(name):
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).parent / "c" / f"{name}.c", Path(folder) / f"{name}.so"
        subprocess.run([os.environ.get("CC", "cc"), *FLAGS, "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def call(name, function, *arguments):
    """Arrays go as pointers and integers as longs."""
    target = getattr(library(name), function)
    target.restype = ctypes.c_long
    return target(*(ctypes.c_void_p(a.ctypes.data) if hasattr(a, "ctypes") else ctypes.c_long(a) for a in arguments))
