"""Our time over each peer's, interleaved in one run: python benchmarks/compare.py [--json] [KEY...]

Loops in one process take the best of many short rounds. Sockets take the median round.
"""

import argparse
import importlib.util
import json
import os
import platform
import statistics
import sys
import time
from pathlib import Path

# One thread is the quickest for filterpy's 7 by 7 matrices, so this is in its favour.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import c_code, frame_cases, kernel_cases, link_cases, numpy_cases

LIMITS = {
    **{f"{name}_vs_c": 1.15 for name in kernel_cases.KERNELS},
    "sqrt_filter_vs_filterpy": 1 / 150,
    "numpy_6_vs_eigen": 1.15,
    "numpy_15_vs_eigen": 0.7,
    "frame_vs_basilisk": 1 / 3,
    "round_trip_vs_c_echo": 1.3,
    "closed_loop_vs_basilisk": 1 / 3,
    "cubesat_vs_basilisk": 1 / 3,
}
CORES = sorted(os.sched_getaffinity(0))
PLACINGS = {"": (CORES[0], CORES[0])} | ({"_two_cores": (CORES[0], CORES[1])} if len(CORES) > 1 else {})


def timed(run, steps, *arguments):
    def measure():
        began = time.perf_counter()
        run(*arguments)
        return (time.perf_counter() - began) / steps

    return measure


def interleave(ours, theirs, rounds, pick):
    """Seconds a step for each. Taking turns shares out whatever else the machine is doing."""
    times = [(ours(), theirs()) for _ in range(rounds)]
    return tuple(pick(side) for side in zip(*times, strict=True))


def kernels(name):
    sides = (timed(run, 20 * kernel_cases.CASES, 20) for run in kernel_cases.kernel_pair(name))
    yield "", interleave(*sides, 1000, min)


def against_filterpy():
    ours, theirs = kernel_cases.filter_pair()
    yield "", interleave(timed(ours, 100 * kernel_cases.CASES, 100), timed(theirs, kernel_cases.CASES, 1), 100, min)


def against_eigen(states):
    yield "", interleave(*(timed(run, numpy_cases.CASES, 1) for run in numpy_cases.filter_pair(states)), 1000, min)


def whole_frame():
    from benchmarks.basilisk_peers import inertial_ukf

    recording = frame_cases.record_run("trmm", given_references=True)
    ours = timed(frame_cases.frame_runner(recording), len(recording.reply_sizes))
    # A fresh filter each round, so that no round depends on how it fares over hours of readings.
    yield "", interleave(ours, lambda: inertial_ukf()(4000), 20, min)


def round_trip():
    recording = frame_cases.record_run("trmm", given_references=True)
    for suffix, (ground, flight) in PLACINGS.items():
        with link_cases.served("trmm", "udp", "--core", flight) as (_, url):
            sides = (
                lambda url=url, ground=ground: link_cases.our_round_trip(url, recording, ground),
                lambda ground=ground, flight=flight: link_cases.echo_round_trip(recording, ground, flight),
            )
            yield suffix, interleave(*sides, 21, statistics.median)


def closed_loop():
    from benchmarks import basilisk_cubesat_peers as peers

    for suffix, (ground, flight) in PLACINGS.items():
        theirs = peers.closed_loop((ground, flight))
        with link_cases.served("cubesat", "tcp", "--core", flight) as (_, url):
            sides = (
                lambda url=url, ground=ground: link_cases.our_cubesat(url, ground),
                lambda theirs=theirs: theirs(3000),
            )
            yield suffix, interleave(*sides, 7, statistics.median)


def whole_simulation():
    from benchmarks import basilisk_cubesat_peers as peers

    yield "", interleave(lambda: link_cases.our_cubesat("direct", None), peers.whole_simulation, 7, statistics.median)


COMPARISONS = {
    **{f"{name}_vs_c": (None, lambda name=name: kernels(name)) for name in kernel_cases.KERNELS},
    "sqrt_filter_vs_filterpy": ("filterpy", against_filterpy),
    **{f"numpy_{n}_vs_eigen": ("Eigen", lambda n=n: against_eigen(n)) for n in numpy_cases.FILTERS},
    "frame_vs_basilisk": ("Basilisk", whole_frame),
    "round_trip_vs_c_echo": (None, round_trip),
    "closed_loop_vs_basilisk": ("Basilisk", closed_loop),
    "cubesat_vs_basilisk": ("Basilisk", whole_simulation),
}


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"only these, of: {', '.join(COMPARISONS)}")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if strangers := set(options.keys) - set(COMPARISONS):
        parser.error(f"unknown key {min(strangers)}")
    found = {
        "ratios": {},
        "seconds": {},
        "limits": LIMITS,
        "skipped": {},
        "processor": processor(),
        "cores": len(CORES),
    }
    for key in options.keys or COMPARISONS:
        needs, compare = COMPARISONS[key]
        if needs and not (c_code.EIGEN.exists() if needs == "Eigen" else importlib.util.find_spec(needs)):
            remedy = "apt install g++ libeigen3-dev" if needs == "Eigen" else "pip install '.[test,interop]'"
            found["skipped"][key] = f"{needs} is not installed: {remedy}"
            print(f"{key}: skipped, because {found['skipped'][key]}", file=sys.stderr)
            continue
        for suffix, (ours, theirs) in compare():
            found["ratios"][key + suffix] = ours / theirs
            found["seconds"][key + suffix] = {"ours": ours, "peer": theirs}
            limit = "" if suffix else f"  (limit {LIMITS[key]:.3g})"
            line = f"{key + suffix:<34}{ours * 1e6:>9.3f} us /{theirs * 1e6:>9.3f} us = {ours / theirs:.3g}{limit}"
            print(line, file=sys.stderr if options.json else sys.stdout, flush=True)
    against_c = [found["ratios"].get(f"{name}_vs_c") for name in kernel_cases.KERNELS]
    if all(against_c):
        found["kernels_geometric_mean"] = statistics.geometric_mean(against_c)
    if options.json:
        print(json.dumps(found, indent=2))
    elif all(against_c):
        print(f"geometric mean against C: {found['kernels_geometric_mean']:.3g}  (limit 1)")


if __name__ == "__main__":
    main()
