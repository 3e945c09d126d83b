"""What several test files need."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
ARCSEC = np.radians(1 / 3600)
DEGREE = np.radians(1)
# Long enough for a cold compilation on a busy machine; it only turns a hang into a failure.
PATIENCE = 600
COMMAND = [sys.executable, "-P", "-m", "hil"]


def environment(**changes):
    return {**os.environ, "PYTHONPATH": str(ROOT), **changes}


def flightsw(*arguments, status=0, cwd=None, **variables):
    """Run the real command in a process of its own, and check its exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment(**variables),
        timeout=PATIENCE,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def flightsw_json(*arguments, **options):
    return json.loads(flightsw(*arguments, "--json", **options).stdout)


def python(code, cwd=None, **variables):
    """Run code in a fresh interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=environment(**variables),
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def need_programs(*names):
    """Skip without them, except in CI, which installs them."""
    if missing := [name for name in names if not shutil.which(name)]:
        reason = f"not installed: {', '.join(missing)}"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)


def read_csv(path):
    table = np.genfromtxt(path, delimiter=",", names=True, ndmin=1)
    return {name: table[name] for name in table.dtype.names}


def attitudes(table):
    return Rotation.from_quat(np.column_stack([table[name] for name in ("qx", "qy", "qz", "qw")]))


def angles_between(first, second):
    """Row by row, for two tables with quaternion columns."""
    return (attitudes(first).inv() * attitudes(second)).magnitude()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def init_then_estimate(folder, *logs, **options):
    """The scenario that `init` prints, what it asks for, and a function that runs `estimate` with it."""
    import hil
    from ground import load_scenario
    from ground.survey.scenario import survey

    draft = survey(logs, **options)
    (folder / "mine.toml").write_text(draft.text(), "utf-8")
    needs = [text for remark, text in draft.remarks if remark == "needed"]
    return tomllib.loads(draft.text()), needs, lambda: hil.estimate(load_scenario(folder / "mine.toml"), logs)
