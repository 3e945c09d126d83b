"""Whole commands: start-up, longer runs, and more cores. python benchmarks/scaling.py"""

import os
import subprocess
import sys
import tempfile
import time


def measure(*arguments, out=True, **variables):
    """Seconds, and the peak memory in MB of the largest of its processes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hil", *map(str, arguments), *(("--out", folder) if out else ())]
        began = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        _, status, usage = os.wait4(subprocess.Popen(command, env=os.environ | variables, **quiet).pid, 0)
        assert status == 0, command
        return time.perf_counter() - began, usage.ru_maxrss / 1024


def best(*arguments, rounds=3, **options):
    return min(measure(*arguments, **options) for _ in range(rounds))


def main():
    print(f"flightsw --help: {best('--help', out=False)[0]:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        print(f"demo, cold: {measure('run', 'spinner', NUMBA_CACHE_DIR=cache)[0]:.1f} s")
        print(f"demo, warm: {best('run', 'spinner', NUMBA_CACHE_DIR=cache)[0]:.2f} s")
    short = best("run", "trmm", "--set", "duration=33000", rounds=2)
    long = measure("run", "trmm", "--set", "duration=330000")
    for what, unit, first, second in zip(("time", "memory"), ("s", "MB"), short, long, strict=True):
        print(
            f"trmm, 33,000 and 330,000 frames, {what}: {first:.1f} and {second:.1f} {unit}: {second / first:.2f} times"
        )
    measure("montecarlo", "spinner", "--runs", 2)
    one, two = (measure("montecarlo", "spinner", "--runs", 1000, "--workers", n)[0] for n in (1, 2))
    print(f"montecarlo, 1,000 spinner runs: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f} times as fast")


if __name__ == "__main__":
    main()
