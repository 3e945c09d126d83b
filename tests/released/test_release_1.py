"""What release 1 offered keeps working. Additions pass, and a loss fails.

The files in release-1/ were written for that release, or by it. Never edit them or make them again.
"""

import contextlib
import math
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, DEGREE, PATIENCE, environment, flightsw, need_programs

import ground
import hil

HERE = Path(__file__).parent
RELEASE = HERE / "release-1"
SERVED = RELEASE / "ground_client.toml"
STILL = "0.100000 -0.500000 0.700000 0.500000"


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), timeout=PATIENCE, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "part", ["python", "commands", "packets", "runs", pytest.param("studies", marks=pytest.mark.thorough)]
)
def test_no_fact_of_the_surface_is_lost(part):
    then = (RELEASE / f"{part}.txt").read_text().splitlines()
    now = call(sys.executable, HERE / "surface.py", part).splitlines()
    # An argument may stop being needed, but nothing that was there may start to need one.
    lost = [fact for fact in then if fact not in now and " needs " not in fact]
    offered = {fact.split()[0] for fact in then}
    demanded = [fact for fact in now if " needs " in fact and fact not in then and fact.split()[0] in offered]
    assert not lost + demanded, "\n".join(["lost:", *lost, "newly demanded:", *demanded])


def leaves(value, where=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{where}.{key}")
    else:
        yield where, value


@pytest.mark.parametrize("path", sorted(RELEASE.glob("scenarios/*.toml")), ids=lambda path: path.stem)
def test_each_scenario_key_is_taken_and_kept(path):
    """Between them these files have every key, and every choice of a word."""
    now = dict(leaves(tomllib.loads(ground.load_scenario(path).toml())))
    then = dict(leaves(tomllib.loads(path.read_text()) | {"format": now[".format"]}))
    assert {key: now.get(key) for key in then} == then


def test_shorthand_keys_mean_the_same():
    found = tomllib.loads(ground.load_scenario(RELEASE / "shorthand.toml").toml())
    gyro, mapper = found["sensors"]["gyro"], found["sensors"]["mapper"]
    assert [gyro["noise"], gyro["bias_sigma"], gyro["bias_walk"], mapper["field_of_view"]] == pytest.approx(
        [DEGREE / 3600, DEGREE / 3600, DEGREE * 1e-6, 20 * DEGREE]
    )
    assert (mapper["catalogue_file"], mapper["stars"][0]["magnitude"]) == (str(RELEASE / "stars.csv"), 4.0)
    assert "jazwinski" not in found["estimators"]
    assert (found["epoch"].day, found["log"]["time"]["origin"].year) == (2, 2020)
    assert DEGREE < found["truth"]["theta"] < 2 * DEGREE


def test_the_tutorials_plug_in_flies():
    result = hil.run(ground.load_scenario("trmm", plugins=[RELEASE / "complementary.py"]))
    assert result.summary["errors"]["attitude"]["rms"] < 0.025 * DEGREE
    assert 0.05 * DEGREE < np.median(result.estimates["misfit"]) < 0.3 * DEGREE


def test_a_plug_in_sees_all_that_it_was_promised():
    settings = {"duration": 40, "flight.period": 0.5, "sensors.mag.mount": [0, 0.6, 0, 0.8]}
    result = hil.run(ground.load_scenario("trmm", settings, plugins=[RELEASE / "witness.py"]))
    seen = {name: column[-1] for name, column in result.estimates.items()}
    expected = {"frame": 80, "time": 40, "solved": 40, "period": 0.5, "starts": 1, "fresh": 3, "valid": 1, "kept": 6}
    assert {name: seen[name] for name in expected} == expected
    assert seen["gyros"] == 80
    assert (seen["mount"], seen["variance"], seen["spread"]) == pytest.approx((0.8, 2500, 1.0011), abs=1e-4)
    assert math.hypot(*(seen[f"seen_{i}"] for i in range(3))) == pytest.approx(seen["magnitude"])
    assert math.hypot(*(seen[f"reference_{axis}"] for axis in "xyz")) == pytest.approx(seen["magnitude"], abs=300)
    assert 0 < seen["sigma_attitude_x"] < 5 * DEGREE
    assert result.summary["sensors"]["mag"]["used"] >= seen["gyros"]


def test_single_axis_plug_ins_close_the_loop():
    scenario = ground.load_scenario("lst", plugins=[RELEASE / "single_axis.py"])
    with hil.Client(scenario) as client:
        for angle in (0.01, 0.03):
            client.add_reading("angle", angle)
            client.add_reading("command", 0.5)
            reply = client.step()
        assert client.frame == 2
    (shared,), (command,) = reply["onlooker_telemetry"], reply["actuator"]
    assert [*shared["shared"], shared["age_ns"]] == pytest.approx([0.03, 0.2, 0.5, 0])
    assert (command["sensor"], command["command"]) == pytest.approx((1, -0.26))


def test_a_computer_is_its_arena():
    scenario = ground.load_scenario("lst")
    first, second = hil.boot(scenario), hil.boot(scenario)
    fresh = first.step(b"")
    second.arena[:] = first.arena
    assert first.step(b"") == second.step(b"") != fresh
    first.reboot()
    assert (first.step(b""), first.arena.dtype, scenario.name) == (fresh, np.uint8, "lst")


@contextlib.contextmanager
def served(scheme):
    command = [*COMMAND, "serve", SERVED, "--listen", f"{scheme}://127.0.0.1:0", "--once"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as server:
        try:
            yield server.stdout.readline().removeprefix("listening on ").strip()
        finally:
            server.kill()


def test_a_python_client_from_the_protocol_page_flies():
    with served("udp") as url:
        assert call(sys.executable, RELEASE / "client.py", url) == STILL + "\n"


def test_the_c_client_from_the_protocol_page_flies(tmp_path):
    need_programs("cc")
    call("cc", "-o", tmp_path / "client", RELEASE / "ground_client.c", "-lm")
    with served("tcp") as url:
        assert call(tmp_path / "client", url).endswith("the flight computer ran 601 frames\n")


@pytest.mark.thorough
def test_firmware_builds_against_the_header(tmp_path):
    need_programs("cc")
    flightsw("export", SERVED, "--target", "host", "--out", tmp_path)
    strict = ("-std=c11", "-Wall", "-Wextra", "-Werror")
    call("cc", *strict, "-I.", RELEASE / "firmware.c", "flightsw.o", "-lm", "-o", "flight", cwd=tmp_path)
    assert call(tmp_path / "flight") == f"host mekf 1 4\n7 4 1\n{STILL} 1\n"
