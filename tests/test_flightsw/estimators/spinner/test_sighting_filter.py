import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ARCSEC, python, read_csv
from spinning import ESTIMATORS, estimate_rows, final_difference, made_up_sky, pulses_of, run, shared_sightings, step

import hil
from flightsw.core.boot import view
from flightsw.devices.star_mapper import SIGHTING
from flightsw.estimators.spinner.sighting_filter import add_row
from flightsw.jit.decorators import _FLIGHT, Compiled
from flightsw.protocol.codes import Event
from ground import load_scenario
from ground.data.errors import InputError
from ground.telemetry.packets import encode
from hil.flying.flight_process import FlightProcess
from hil.flying.runner import Route, fly, make_world


def single(name):
    return {f"estimators.{name}.factor": "float32"}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_fits_the_budget_with_a_full_chart_and_nine_states(name):
    load = load_scenario("spinner", {"model.dipole_sigma": 0.1, "model.inertia_ratio_sigma": 1e-3}, estimator=name).load
    assert load.arena.sections["chart"].layout["entries"].shape == (500,)
    assert sum(load.words.values()) <= 16_384


def test_a_float32_factor_costs_a_word_an_element():
    double, half = (load_scenario("spinner", s, estimator="ekf").load.words["ekf"] for s in ({}, single("ekf")))
    # The root, the first root, the row, and two rows of scratch.
    assert double - half == pytest.approx(49 + 49 + 7 + 14, abs=2)


@pytest.mark.parametrize("name", ["window", "least-squares"])
def test_a_window_that_the_chart_cannot_hold_is_refused(name):
    settings = {"tasks.star-chart.capacity": 100}
    load_scenario("spinner", {**settings, f"estimators.{name}.length": 99}, estimator=name)
    with pytest.raises(InputError, match=f"{name} cannot be loaded.*tasks.star-chart.capacity"):
        load_scenario("spinner", {**settings, f"estimators.{name}.length": 100}, estimator=name)


def test_the_update_of_a_float32_root_is_never_widened():
    state = np.zeros(1, load_scenario("spinner", single("ekf"), estimator="ekf").load.tasks["ekf"].state)[0]
    update = Compiled(add_row.py_func, _FLIGHT, cached=False)
    update(state, state.root, 1.0, 0.0)
    code = update.inspect_llvm(update.signatures[0])
    assert re.search(r"fmul (<\d+ x )?float", code)
    assert set(re.findall(r"(float|double) @\S*sqrt", code)) == {"float"}
    # The float64 state reads from the root. Whatever was widened and then went back into it would be truncated.
    assert "fptrunc" not in code


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_float32_factor_hardly_changes_the_result(name):
    pairs = [[run(settings, estimator=name, seed=seed) for settings in ({}, single(name))] for seed in range(30)]
    changes = [abs(a.errors["attitude"][-1] - b.errors["attitude"][-1]) / ARCSEC for a, b in pairs]
    print(f"{name}: median {np.median(changes):.4f}, worst {max(changes):.4f} arcsec")
    # Removing sightings leaves their rounding behind, so that least-squares meets the limit only as a rule.
    assert 0 < (np.median(changes) if name == "least-squares" else max(changes)) < 0.1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_carries_on_after_a_gap(data, tmp_path, name):
    rows = shared_sightings(data)
    rows = rows[(rows[:, 0] < 300) | (rows[:, 0] > 500)]
    result = estimate_rows(rows, tmp_path, load_scenario("spinner", {"flight.max_gap": 100}, estimator=name))
    assert [event["reason"] for event in result.summary["events"] if event["event"] == "restarted"] == ["gap"]
    assert result.summary["sensors"]["mapper"]["used"] == len(rows)
    assert final_difference(result.estimates, read_csv(data / "spinner/truth.csv")) < 40


def test_sightings_overwritten_before_their_turn_are_counted():
    scenario = load_scenario("spinner", estimator="ekf")
    computer, lost, estimates = hil.boot(scenario), 0, 0
    # The downlink has room for fewer estimates than these sightings, so that the chart fills.
    for frame in range(1, 61):
        burst = [encode(SIGHTING, frame * 10**9 - k, star=-1) for k in range(30)]
        reply = step(computer, scenario.load, frame, *burst)
        estimates += len(reply["ekf_telemetry"])
        lost = max([lost, *reply["event"]["value"][reply["event"]["code"] == Event.SIGHTINGS_LOST]])
    chart = view(computer.arena, scenario.load.arena.sections["chart"])[0]
    assert 0 < lost <= chart.lost == 60 * 30 - estimates - reply["done"]["waiting"][0]


def test_an_unknown_star_or_slit_is_counted_and_survived(data, tmp_path):
    rows = shared_sightings(data)
    rows[50, 2], rows[60, 2], rows[70, 1] = 9, np.nan, 2
    result = estimate_rows(rows, tmp_path, load_scenario("spinner"))
    assert [event["reason"] for event in result.summary["events"]] == ["unknown_star", "unknown_slit"]
    assert result.summary["sensors"]["mapper"]["reasons"] == {"unidentified": 2, "unusable": 1}
    assert final_difference(result.estimates, read_csv(data / "spinner/expected_window.csv")) < 2


@pytest.mark.slow
def test_a_hand_over_keeps_what_was_learned():
    commands = [{"at": 100, "command": "switch", "estimator": "ekf"}]
    handed = run({"flight.standby": ["ekf"], "commands": commands})
    assert handed.summary["event_counts"] == {"mode_changed": 1}
    assert handed.errors["nees"][-1] < run(estimator="ekf").errors["nees"][-1] / 4


FLY = """
import warnings, ground, hil
warnings.simplefilter("error", RuntimeWarning)
for name in ("window", "least-squares"):
    scenario = ground.load_scenario("sky.toml", {"estimators.least-squares.length": 30}, estimator=name)
    result = hil.estimate(scenario, "log.csv")
    print(result.summary["sensors"]["mapper"]["used"], round(result.estimates["qw"][-1], 9))
"""


@pytest.mark.slow
def test_gives_the_same_uncompiled(tmp_path):
    scenario = made_up_sky(tmp_path, {"duration": 40, "truth.numbered_until": 30})
    rows = pulses_of(scenario)
    rows[3, 0] += 0.05
    estimate_rows(rows, tmp_path, scenario)
    assert python(FLY, cwd=tmp_path, NUMBA_DISABLE_JIT="1") == python(FLY, cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_hundred_thousand_sightings_take_no_more_memory(name):
    scenario = load_scenario("spinner", {"truth.sightings": 100_000, "flight.period": 10}, estimator=name)
    assert scenario.load.words == load_scenario("spinner", estimator=name).load.words
    process, pages = FlightProcess(scenario, "tcp"), []

    class Watcher:
        def add(self, batch):
            pages.append(int(Path(f"/proc/{process._process.pid}/statm").read_text().split()[1]))

    try:
        summary = fly(scenario, make_world, Route(str(process.address())), [Watcher()])
    finally:
        process.close()
    print(name, pages[1], max(pages), summary["errors"]["attitude"]["final"] / ARCSEC, summary["event_counts"])
    assert summary["estimates"] == 100_000
    assert len(pages) > 10
    # Under 3 bytes a sighting. With many frames in flight, the process is in its stride only by the third batch.
    assert max(pages) - pages[3] <= 64
