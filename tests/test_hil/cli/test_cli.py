import pytest
from helpers import flightsw, flightsw_json, python

from hil.cli import flightsw as group


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run", "absent.toml"), "cannot read absent.toml"),
        (("run", "spiner"), "did you mean 'spinner'"),
        (("run", "spinner", "--set", "flight.perod=2"), "did you mean 'period'"),
        (("run", "spinner", "--estimator", "ukf"), "unknown estimator 'ukf'"),
        (("run", "spinner", "--link", "pigeon"), "'pigeon' is not one of"),
        (("estimate", "spinner", "absent.csv"), "cannot read absent.csv"),
        (("estimate", "spinner", "bad.csv"), "bad.csv, line 3"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(tmp_path, arguments, cause):
    (tmp_path / "bad.csv").write_text("t,slit,star\n1.2,1,0\n4.1,oops,1\n")
    done = flightsw(*arguments, "--json", status=2, cwd=tmp_path)
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("Compiling"))
    assert cause in line
    assert done.stdout == ""


def test_the_built_in_scenarios_are_listed_and_one_printed_is_a_working_file(tmp_path):
    assert set(flightsw_json("scenarios")) == {"spinner", "trmm", "sampex", "lst", "alignment", "cubesat"}
    (tmp_path / "mine.toml").write_text(flightsw("scenarios", "lst").stdout)
    assert flightsw_json("memory", tmp_path / "mine.toml") == flightsw_json("memory", "lst")


def test_help_lists_every_command_without_importing_the_numerical_libraries():
    assert set(group.commands) <= set(flightsw("--help").stdout.split())
    assert python("import sys, hil.cli; print({'numpy', 'numba', 'rich'} & set(sys.modules))") == "set()"
