"""What the verdict costs on a log of a million rows: a sound one, and one with a fault every hundred rows.

python benchmarks/verdict.py [ROWS]
"""

import functools
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ground.analysis.verdict import Judge
from ground.data.flown_frames import FlownFrames
from ground.data.readings import Channel
from ground.logs.reader import SensorLog
from ground.logs.source import LogSource
from ground.scenario import load_scenario
from hil.flying.runner import Route, fly

RATE = np.array([0.004, -0.003, 0.005])
SCENARIO = """
sensors.gyro = { kind = "gyro", noise = 1e-5, bias_walk = 1e-8, bias_sigma = 1e-4 }
sensors.st = { kind = "attitude", noise = 5e-5 }
sensors.sun = { kind = "vector", direction = true, reference = [1, 0, 0], noise = 0.01 }
estimators.mekf = {}
"""


def make_log(rows: int, faulty: bool) -> SensorLog:
    t, random = np.arange(1, rows + 1), np.random.default_rng(0)
    body = Rotation.from_rotvec(t[:, None] * RATE)
    gyro, sun = (
        RATE + random.normal(0, 1e-5, (rows, 3)),
        body.inv().apply([1, 0, 0]) + random.normal(0, 0.01, (rows, 3)),
    )
    st = (body * Rotation.from_rotvec(random.normal(0, 5e-5, (rows, 3)))).as_quat()
    if faulty:
        gyro[50::200, 0] += 1e-3
        for later in range(1, 6):
            st[150 + later :: 200] = st[150:-later:200]
    return SensorLog({n: Channel(t * 10**9, v) for n, v in {"gyro": gyro, "st": st, "sun": sun}.items()})


class Meter:
    """A second judge of the same run, with its CPU time and, if memory is traced, the most that it held."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.seconds, self.held, self.peak = judge, 0.0, 0, 0

    def add(self, batch: FlownFrames) -> None:
        self.measure(functools.partial(self.judge.add, batch))

    def measure(self, work: Callable[[], Any]) -> Any:
        tracemalloc.reset_peak()
        before, started = tracemalloc.get_traced_memory()[0], time.process_time()
        result = work()
        self.seconds += time.process_time() - started
        now, peak = tracemalloc.get_traced_memory()
        self.peak, self.held = max(self.peak, self.held + peak - before), self.held + now - before
        return result


def judged(log: SensorLog) -> tuple[Meter, float]:
    """Also the CPU time of the run, which has its own verdict."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "scenario.toml").write_text(SCENARIO)
        scenario, started = load_scenario(path), time.process_time()
    meter = Meter(Judge(scenario, log.channels))
    fly(scenario, lambda _: LogSource(log, scenario), Route(), [meter])
    meter.measure(meter.judge.verdict)
    return meter, time.process_time() - started - meter.seconds


def main() -> None:
    judged(make_log(2000, faulty=True))
    for faulty in (False, True):
        log = make_log(int(sys.argv[1]) if sys.argv[1:] else 1_000_000, faulty)
        timed, whole = judged(log)
        tracemalloc.start()
        peak = judged(log)[0].peak
        tracemalloc.stop()
        name = "faulty" if faulty else "sound"
        print(f"{name}: {timed.seconds:.2f} s of the run's {whole:.2f} s of CPU, and {peak / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
