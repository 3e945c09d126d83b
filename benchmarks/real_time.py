"""Lateness at 1 kHz, beside a C loop paced the same way: python benchmarks/real_time.py [--seconds N] [--spin S]"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import c_code
from benchmarks.cores import pinned
from benchmarks.link_cases import served
from ground import load_scenario
from hil.flying.runner import Route, fly, make_world

RATE = 1000


class MemoryWatch:
    """Notes the flight process's resident memory as the run goes."""

    def __init__(self, process):
        self._status, self.kilobytes = Path(f"/proc/{process.pid}/status"), []

    def add(self, batch):
        self.kilobytes.append(int(self._status.read_text().split("VmRSS:")[1].split()[0]))


def show(name, seconds):
    print(f"{name:<10}" + "".join(f"{value * 1e6:>12.2f}" for value in seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--spin", type=float, default=0.0, help="seconds of busy-waiting before each deadline")
    options = parser.parse_args()
    cores, frames = sorted(os.sched_getaffinity(0)), options.seconds * RATE
    scenario = load_scenario("trmm", {"duration": frames})
    with served("trmm", "udp", "--core", cores[-1], "--spin", options.spin) as (process, url), pinned(cores[0]):
        memory, began = MemoryWatch(process), time.perf_counter()
        summary = fly(scenario, make_world, Route(url, speed=RATE * scenario.flight.period), [memory])
        spent = time.perf_counter() - began
    late_ns = np.zeros(frames, np.int64)
    with pinned(cores[-1]):
        c_code.call("link", "pace", 10**9 // RATE, round(options.spin * 1e9), frames, late_ns)
    print(f"lateness, us{'median':>10}{'p99':>12}{'worst':>12}")
    show("flightsw", summary["real_time"].pop("lateness").values())
    show("C", np.percentile(late_ns, [50, 99, 100]) / 1e9)
    print(f"{summary['frames']:,} trmm frames in {spent:.1f} s: {summary['real_time']}")
    print(f"flight process memory: {memory.kilobytes[0]:,} kB at first, {max(memory.kilobytes):,} kB at most")


if __name__ == "__main__":
    main()
