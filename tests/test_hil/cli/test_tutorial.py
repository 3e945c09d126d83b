"""The tutorial and the example of docs/plugins.md, followed as they are written, in a folder outside the checkout."""

import json
import re
import shlex

import numpy as np
import pytest
from exports import call
from helpers import DEGREE, EXAMPLES, ROOT, flightsw, need_programs, read_csv

pytestmark = pytest.mark.thorough

STEP = (ROOT / "docs/plugins.md").read_text().partition("## A step, from an empty file")[2].partition("\n## ")[0]
CLASS = (ROOT / "docs/tutorial.md").read_text()


def fenced(language, page=STEP):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def follow(page, file, folder):
    """Write the page's file, and run its commands. Returns what the last of each kind printed."""
    (folder / "examples").mkdir()
    (folder / "examples" / file).write_text("\n\n".join(fenced("python", page)))
    commands = [shlex.split(line.removeprefix("$ flightsw")) for line in "".join(fenced("console", page)).splitlines()]
    return {arguments[0]: flightsw(*arguments, cwd=folder).stdout for arguments in commands}


def test_a_numpy_class_becomes_firmware_in_single_precision(tmp_path):
    assert (EXAMPLES / "mekf.py").read_text().endswith("\n\n".join(fenced("python", CLASS)))
    (tmp_path / "mine.toml").write_text(*fenced("toml", CLASS))
    printed = follow(CLASS, "mekf.py", tmp_path)
    assert all("with my-mekf" in printed[command] for command in ("run", "estimate", "timing", "export"))
    summary = json.loads((tmp_path / "flown" / "summary.json").read_text())
    # The built-in filter's is 20 arcsec, in double precision.
    assert summary["errors"]["attitude"]["rms"] < 30 / 3600 * DEGREE
    need_programs("arm-none-eabi-gcc", "qemu-system-arm")
    assert call("sh", "-ec", *fenced("sh", CLASS), cwd=tmp_path) == fenced("text", CLASS)[-1]


def test_the_example_is_the_tutorials_code_and_is_short():
    example = (EXAMPLES / "complementary.py").read_text()
    assert example.endswith("\n\n".join(fenced("python")))
    assert len(example.splitlines()) < 60


def test_an_empty_file_becomes_an_exported_filter(tmp_path):
    printed = follow(STEP, "complementary.py", tmp_path)
    assert all("complementary" in printed[command] for command in ("run", "memory", "compare", "export"))
    assert "mekf" in printed["compare"]

    summary = json.loads((tmp_path / "flown" / "summary.json").read_text())
    # One reading of the sun sensor is good to 0.05 degrees on each axis, and the filter must do far better.
    assert summary["errors"]["attitude"]["rms"] < 0.025 * DEGREE
    assert 0.05 * DEGREE < np.median(read_csv(tmp_path / "flown" / "estimates.csv")["misfit"]) < 0.3 * DEGREE

    need_programs("gcc")
    checked = call("sh", "-ec", "".join(fenced("sh")), cwd=tmp_path)
    assert checked == f"{summary['frames']} of {summary['frames']} replies are identical\n"
