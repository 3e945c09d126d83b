"""The plain C calls and the FMU, with no ground: only readings, the time, and a position and velocity."""

import io

import fmpy
import fmpy.validation
import numpy as np
import pytest
from exports import STRICT, Program, call
from helpers import angles_between, flightsw, need_programs, read_csv

import hil
from ground import load_scenario
from ground.environment.surroundings import environment_of

pytestmark = pytest.mark.thorough

ESTIMATE = [
    "qx",
    "qy",
    "qz",
    "qw",
    *(f"{name}_{axis}" for name in ("rate", "bias", "sigma_attitude") for axis in "xyz"),
]
READINGS = [f"{name}_{axis}" for name in ("gyro", "mag", "mag_ref", "sun", "sun_ref") for axis in "xyz"]
ORBIT = [f"{name}_{axis}" for name in ("position", "velocity") for axis in "xyz"]

BOARD = """
#include "flightsw_calls.h"
#include <stdio.h>
static flightsw_computer computer;
int main(void) {
    double row[22];
    FILE *log = fopen("log.bin", "rb");
    flightsw_start(&computer);
    while (fread(row, sizeof row, 1, log)) {
        int64_t now = (int64_t)row[0] * 1000000000;
        if (!isnan(row[16])) flightsw_send_orbit_state(&computer, now, row + 16, row + 19);
        if (!isnan(row[1])) flightsw_put_gyro(&computer, now, row + 1);
        if (!isnan(row[7])) flightsw_put_mag_pair(&computer, now, row + 4, row + 7);
        else if (!isnan(row[4])) flightsw_put_mag(&computer, now, row + 4);
        if (!isnan(row[13])) flightsw_put_sun_pair(&computer, now, row + 10, row + 13);
        else if (!isnan(row[10])) flightsw_put_sun(&computer, now, row + 10);
        flightsw_run_frame(&computer, now);
        const flightsw_estimate *estimate = flightsw_get_estimate(&computer);
        if (!estimate->valid) continue;
        const double *parts[] = {estimate->q, estimate->q + 1, estimate->rate, estimate->bias, estimate->sigma};
        printf("%.17g", (double)estimate->time_ns / 1e9);
        for (int k = 0; k < 5; k++) for (int i = 0; i < (k ? 3 : 1); i++) printf(" %.17g", parts[k][i]);
        puts("");
    }
    flightsw_acknowledgement_values answer;
    uint32_t cursor = 0;
    int64_t later = computer.arena.bus.time_ns + FLIGHTSW_PERIOD_NS;
    flightsw_send_reset(&computer, later, 77);
    int taken = 0;
    while (taken < 1000 && flightsw_send_no_op(&computer, later, 1)) taken++;
    flightsw_run_frame(&computer, later);
    int answered = flightsw_receive_acknowledgement(&computer, &cursor, &answer) && answer.token == 77;
    return !(answered && taken < 1000 && !computer.arena.bus.counts.rejected
             && !flightsw_get_estimate(&computer)->valid);
}
"""


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    built = Program(load_scenario("trmm").load, "host", tmp_path_factory.mktemp("board"))
    (built.folder / "board.c").write_text(BOARD)
    call("gcc", *STRICT, "-O2", "board.c", "flightsw.o", "-lm", "-o", "board", cwd=built.folder)

    def fly(log):
        columns = [log.get(name, np.full(len(log["t"]), np.nan)) for name in ("t", *READINGS, *ORBIT)]
        np.column_stack(columns).tofile(built.folder / "log.bin")
        return dict(zip(("t", *ESTIMATE), np.loadtxt(io.StringIO(call("./board", cwd=built.folder))).T, strict=True))

    return fly


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """A log without references, with the orbit once a minute; and the emulator's estimates."""
    folder = tmp_path_factory.mktemp("run")
    flightsw("run", "trmm", "--link", "direct", "--set", "duration=1500", "--out", folder)
    log = {name: column for name, column in read_csv(folder / "sensors.csv").items() if "_ref_" not in name}
    states = environment_of(load_scenario("trmm")).path(log["t"])
    log |= dict(zip(ORBIT, np.where(log["t"] % 60 == 0, states.T, np.nan), strict=True))
    return log, read_csv(folder / "estimates.csv")


def test_the_calls_fly_a_recorded_log_to_the_emulators_estimates(board, data):
    expected = hil.estimate(load_scenario("trmm"), data / "trmm/log.csv").estimates
    found = board(read_csv(data / "trmm/log.csv"))
    for name in found:
        np.testing.assert_array_equal(found[name], expected[name], name)


def test_the_sun_and_the_earth_come_from_the_date(board, simulated):
    log, expected = simulated
    found = board(log)
    np.testing.assert_array_equal(found["t"], expected["t"])
    # The series for the Sun is good to 10 arcsec, and this sensor to 180.
    assert angles_between(found, expected).max() < np.radians(10 / 3600)


def test_fmpy_validates_the_unit_and_simulates_it_to_the_emulators_estimates(tmp_path):
    need_programs("gcc")
    flightsw("export", "trmm", "--target", "fmu", "--out", tmp_path / "unit")
    flightsw(
        "run",
        "trmm",
        "--link",
        "direct",
        "--set",
        "duration=400",
        "--set",
        "truth.references=true",
        "--out",
        tmp_path / "run",
    )
    unit = str(tmp_path / "unit/flightsw.fmu")
    assert fmpy.validation.validate_fmu(unit) == []
    log, expected = (read_csv(tmp_path / "run" / name) for name in ("sensors.csv", "estimates.csv"))
    inputs = {"time": log["t"], **{name: np.nan_to_num(log[name]) for name in READINGS}}
    inputs |= {f"{name}_fresh": np.isfinite(log[f"{name}_x"]) for name in ("gyro", "mag", "sun")}
    signals = np.rec.fromarrays(inputs.values(), names=list(inputs))
    result = fmpy.simulate_fmu(unit, stop_time=401, output_interval=1.0, input=signals)
    found = result[result["valid"]]
    np.testing.assert_array_equal(found["estimate_time"], expected["t"])
    for name in ESTIMATE:
        np.testing.assert_array_equal(found[name], expected[name], name)


AWKWARD = """
from flightsw import plugin as p

@p.task(state=p.record(new="f8"), telemetry=[p.Field("computer"), p.Field("this", count=2)])
def awkward(bus, state, settings):
    return p.OK
"""
SERVO = """
#include "flightsw_calls.h"
static flightsw_computer computer;
int main() {
    double command[1] = {0};
    flightsw_start(&computer);
    for (int64_t now = 0; now < 5 * FLIGHTSW_PERIOD_NS; now += FLIGHTSW_PERIOD_NS) {
        flightsw_put_angle(&computer, now, 1e-6);
        flightsw_run_frame(&computer, now);
    }
    const flightsw_estimate *estimate = flightsw_get_estimate(&computer);
    int known = estimate->valid && fabs(estimate->q[1] - 5e-7) < estimate->sigma[1] && isnan(estimate->sigma[0]);
    return !(known && flightsw_command_for_command(&computer, command) && command[0] < 0);
}
"""


def test_the_headers_are_cpp_whatever_the_names_and_give_an_actuators_command(tmp_path):
    need_programs("g++")
    (tmp_path / "awkward.py").write_text(AWKWARD)
    settings = {f"tasks.{name}.type": "awkward" for name in ("class", "try", "not")}
    Program(load_scenario("lst", settings, plugins=[tmp_path / "awkward.py"]).load, "host", tmp_path, "size")
    (tmp_path / "servo.cpp").write_text(SERVO)
    call("g++", "-std=c++11", *STRICT[1:], "servo.cpp", "flightsw.o", "-o", "servo", cwd=tmp_path)
    call("./servo", cwd=tmp_path)
