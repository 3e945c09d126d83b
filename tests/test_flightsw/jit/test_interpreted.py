"""The same source, uncompiled."""

import subprocess
import sys

from helpers import PATIENCE, ROOT, environment, python

FLY = """
import hashlib, sys
sys.path.insert(0, "tests")
from bench import Bench, frame_bytes, readings
from flightsw.protocol import commands
bench = Bench()
extra = {7: [(commands.DUMP, {"length": 64})], 9: [(commands.RESET, {})]}
replies = [bench.computer.step(frame_bytes(k, *readings(k), *extra.get(k, []))) for k in range(20)]
print(sum(map(len, replies)), hashlib.sha256(b"".join(replies)).hexdigest())
"""


def test_whole_frames_give_the_same_bytes():
    assert python(FLY, cwd=ROOT, NUMBA_DISABLE_JIT="1") == python(FLY, cwd=ROOT)


def test_the_kernels_pass_their_tests():
    names = ("square_root", "multiplicative", "quaternion", "rk4", "ring")
    files = [f"tests/test_flightsw/kernels/test_{name}.py" for name in names]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    done = subprocess.run(
        command, cwd=ROOT, env=environment(NUMBA_DISABLE_JIT="1"), capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stdout
