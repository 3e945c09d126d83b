"""Whole commands against release 1, and their memory and time as logs grow. python benchmarks/scaling.py [ROW...]

Release 1 is installed from this repository's history into a folder of its own. Both use the libraries of the Python
that runs this, and each has its own compilation cache. The exit status is 1 if an aim is missed.
"""

import argparse
import importlib.metadata
import importlib.util
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
RELEASE_1 = "70a87f5"
LONG_RUN = 330_000
# Long enough to compile the loops that a short run leaves in Python.
WARM_UP = 30_000
# The command, the least ratio to release 1, and how many rounds there are for each of --rounds.
RACES = {
    "cold": ("run spinner --out OUT", 2.5, 1),
    "warm": ("run spinner --out OUT", 1.5, 5),
    "run": (f"run trmm --set duration={LONG_RUN} --out OUT", 4, 1),
    "estimate": ("estimate trmm LOG --out OUT", 3, 1),
    "montecarlo": ("montecarlo trmm --runs 100", 3, 1),
}
# The command, its scenario, and the most MB for a million rows.
GROWTHS = {
    "estimate-memory": ("estimate", "trmm", 400),
    "smooth-memory": ("smooth", "sampex", 800),
    "align-memory": ("align", "alignment", 800),
}
MOST_GROWTH = 11
FRAME_AIM = 1.5


class Cost(NamedTuple):
    """`cpu` is of all of a command's processes, and `megabytes` the peak of the largest."""

    seconds: float
    cpu: float
    megabytes: float


class Tree:
    """A copy of the project, and the cache that only it uses."""

    def __init__(self, code, cache):
        self.code, self.cache = code, cache

    @property
    def variables(self):
        return os.environ | {"PYTHONPATH": str(self.code), "NUMBA_CACHE_DIR": str(self.cache)}

    def frame_time(self):
        command = [sys.executable, "-m", "hil", "timing", "trmm", "--json"]
        said = subprocess.run(command, cwd=self.cache.parent, env=self.variables, capture_output=True, check=True)
        return json.loads(said.stdout)["frame"]["repeatable"]["median"]

    def cost(self, command, log=None, cold=False):
        if cold:
            shutil.rmtree(self.cache, ignore_errors=True)
        with tempfile.TemporaryDirectory(dir=self.cache.parent) as folder, tempfile.TemporaryFile() as said:
            words = [{"OUT": "out", "LOG": str(log)}.get(word, word) for word in command.split()]
            began = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "hil", *words], cwd=folder, env=self.variables, stdout=said, stderr=said
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
            if process.returncode:
                said.seek(0)
                sys.exit(f"{command} failed in {self.code}:\n{said.read().decode(errors='replace')}")
        megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return Cost(seconds, usage.ru_utime + usage.ru_stime, megabytes)


def install_release_1(target):
    if target.exists():
        return
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        archive, partial = Path(folder, "release-1.tar"), Path(folder, "installed")
        subprocess.run(["git", "archive", "--prefix=flightsw/", "-o", archive, RELEASE_1], cwd=ROOT, check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--target", partial]
        subprocess.run([*pip, "--no-deps", archive], check=True)
        # The one library that it needs and the working tree does not.
        if not importlib.util.find_spec("matplotlib"):
            subprocess.run([*pip, "matplotlib", f"numpy=={importlib.metadata.version('numpy')}"], check=True)
        # Matplotlib's first import lists the fonts, which is no part of a cold start.
        subprocess.run([sys.executable, "-c", "import matplotlib.font_manager"], cwd=partial, check=True)
        partial.rename(target)


def _write_log(name, rows, path, cache):
    os.environ["NUMBA_CACHE_DIR"] = str(cache)
    sys.path.insert(0, str(ROOT))
    from ground import load_scenario
    from ground.logs.writer import LogWriter
    from hil.flying.runner import make_world

    scenario = load_scenario(name, {"duration": rows * load_scenario(name).flight.period})
    writer, partial = LogWriter(scenario.sensors), path.with_suffix(".partial")
    with partial.open("wb") as file:
        for segment in make_world(scenario).segments():
            file.write(writer.text(segment.channels))
    partial.rename(path)


def log_of(name, rows, ours):
    """The `sensors.csv` of a run. Another process makes it, because a child's peak memory starts at its parent's."""
    path = ours.cache.with_name(f"{name}-{rows}.csv")
    if not path.exists():
        writer = multiprocessing.Process(target=_write_log, args=(name, rows, path, ours.cache))
        writer.start()
        writer.join()
    return path


def race(row, ours, theirs, rounds):
    """The two take turns, and each is given its best time."""
    command, aim, repeats = RACES[row]
    log = log_of("trmm", LONG_RUN, ours) if "LOG" in command else None
    if row != "cold":
        short = command.replace(str(LONG_RUN), str(WARM_UP)).replace("--runs 100", "--runs 4")
        for tree in (ours, theirs):
            tree.cost(short, log and log_of("trmm", WARM_UP, ours))
    turns = [[tree.cost(command, log, row == "cold") for tree in (ours, theirs)] for _ in range(rounds * repeats)]
    new, old = map(min, zip(*turns, strict=True))
    ratio = old.seconds / new.seconds
    text = (
        f"{new.seconds:.2f} s, and release 1 {old.seconds:.2f} s: {ratio:.2f} times as fast (aim {aim}). "
        f"CPU {new.cpu:.1f} and {old.cpu:.1f} s; {new.megabytes:.0f} and {old.megabytes:.0f} MB"
    )
    return {"ours": new._asdict(), "release_1": old._asdict(), "ratio": ratio, "met": ratio >= aim}, text


def frame(ours, theirs, rounds):
    """The median `trmm` frame by `timing`, where each counts its quickest repeat."""
    turns = [[tree.frame_time() for tree in (ours, theirs)] for _ in range(5 * rounds)]
    new, old = map(min, zip(*turns, strict=True))
    text = f"{new * 1e6:.2f} us, and release 1 {old * 1e6:.2f} us: {old / new:.2f} times as fast (aim {FRAME_AIM})"
    return {"ours": new, "release_1": old, "ratio": old / new, "met": old / new >= FRAME_AIM}, text


def growth(row, ours, rounds):
    verb, name, most = GROWTHS[row]
    command = f"{verb} {name} LOG --out OUT"
    ours.cost(command, log_of(name, 3000, ours))
    short, long = (min(ours.cost(command, log_of(name, n, ours)) for _ in range(rounds)) for n in (10**5, 10**6))
    ratio = long.seconds / short.seconds
    text = (
        f"100,000 and a million rows: {short.megabytes:.0f} and {long.megabytes:.0f} MB (aim {most}); "
        f"{short.seconds:.1f} and {long.seconds:.1f} s: {ratio:.1f} times as long (aim {MOST_GROWTH}). "
        f"CPU {short.cpu:.1f} and {long.cpu:.1f} s"
    )
    met = long.megabytes < most and ratio <= MOST_GROWTH
    return {"short": short._asdict(), "long": long._asdict(), "ratio": ratio, "met": met}, text


def main():
    every = [*RACES, "frame", *GROWTHS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(every)}; by default all")
    parser.add_argument("--rounds", type=int, default=1, help="take the best of this many")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep release 1, the caches and the logs here")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON too")
    given, found = parser.parse_args(), {}
    if not set(given.rows) <= set(every) or given.rounds < 1:
        parser.error(f"the rows are {', '.join(every)}, and there is at least one round")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        ours, theirs = Tree(ROOT, folder / "our-cache"), Tree(folder / "release-1", folder / "release-1-cache")
        # As pip does for release 1.
        subprocess.run([sys.executable, "-m", "compileall", "-q", "flightsw", "ground", "hil"], cwd=ROOT, check=True)
        for row in given.rows or every:
            if row in GROWTHS:
                found[row], text = growth(row, ours, given.rounds)
            else:
                install_release_1(theirs.code)
                turns = ours, theirs, given.rounds
                found[row], text = race(row, *turns) if row in RACES else frame(*turns)
            print(f"{row}: {text}{'' if found[row]['met'] else '. MISSED'}", file=sys.stderr if given.json else None)
            sys.stdout.flush()
    if given.json:
        print(json.dumps(found, indent=2))
    sys.exit(not all(row["met"] for row in found.values()))


if __name__ == "__main__":
    main()
