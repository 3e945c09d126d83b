"""The tutorial of docs/plugins.md, followed as it is written, in a folder outside the checkout."""

import json
import re
import shlex

import numpy as np
import pytest
from exports import call
from helpers import DEGREE, EXAMPLES, ROOT, flightsw, need_programs, read_csv

pytestmark = pytest.mark.thorough

PAGE = (ROOT / "docs" / "plugins.md").read_text()
TUTORIAL = PAGE.partition("## Tutorial")[2].partition("\n## ")[0]


def fenced(language):
    return re.findall(rf"```{language}\n(.*?)```", TUTORIAL, re.DOTALL)


def test_the_example_is_the_tutorials_code_and_is_short():
    example = (EXAMPLES / "complementary.py").read_text()
    assert example.endswith("\n\n".join(fenced("python")))
    assert len(example.splitlines()) < 60


def test_an_empty_file_becomes_an_exported_filter(tmp_path):
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples" / "complementary.py").write_text("\n\n".join(fenced("python")))
    printed = {}
    for line in "".join(fenced("console")).splitlines():
        arguments = shlex.split(line.removeprefix("$ flightsw"))
        printed[arguments[0]] = flightsw(*arguments, cwd=tmp_path).stdout
    assert all("complementary" in printed[command] for command in ("run", "memory", "compare", "export"))
    assert "mekf" in printed["compare"]

    summary = json.loads((tmp_path / "flown" / "summary.json").read_text())
    # One reading of the sun sensor is good to 0.05 degrees on each axis, and the filter must do far better.
    assert summary["errors"]["attitude"]["rms"] < 0.025 * DEGREE
    assert 0.05 * DEGREE < np.median(read_csv(tmp_path / "flown" / "estimates.csv")["misfit"]) < 0.3 * DEGREE

    need_programs("gcc")
    checked = call("sh", "-ec", "".join(fenced("sh")), cwd=tmp_path)
    assert checked == f"{summary['frames']} of {summary['frames']} replies are identical\n"
