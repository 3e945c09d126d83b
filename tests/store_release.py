"""Write what this release stores into tests/stored/release-N, once, when its flight code is final.

    python tests/store_release.py

`test_stored.py` then holds every later release to those files.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from click.testing import CliRunner

from ground.scenario.schema import RELEASE
from hil.cli import flightsw

STORED = Path(__file__).resolve().parent / "stored"


def _command(*arguments):
    CliRunner().invoke(flightsw, list(map(str, arguments)), catch_exceptions=False, standalone_mode=False)


def _run(name, duration, *flags):
    _command("run", name, "--set", f"duration={duration}", "--link", "direct", *flags)


def store(folder):
    """A recording with a checkpoint from its middle; and a closed loop's, which has the plant in it."""
    _run("alignment", 40, "--estimator", "mekf", "--out", folder)
    _command("replay", folder, "--until", 20, "--checkpoint", folder / "at-20.checkpoint")
    loop = folder / "closed-loop"
    _run("cubesat", 40, "--out", loop)
    _run("cubesat", 20, "--checkpoint", loop / "at-20.checkpoint")
    for unread in (folder / "report.html", loop / "report.html", loop / "sensors.csv", loop / "packets.ccsds"):
        unread.unlink()


if __name__ == "__main__":
    if (destination := STORED / f"release-{RELEASE}").exists():
        sys.exit(f"{destination} exists, and a release's files are never made again")
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(scratch, "release"))
        shutil.move(Path(scratch, "release"), destination)
    print(f"wrote {destination}")
