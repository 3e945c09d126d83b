"""Users' tasks, estimators and controllers in flight."""

import dataclasses

import numpy as np
import pytest
from helpers import rms
from recordings import record_run

import flightsw
import hil
from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from ground import InputError, load_scenario
from ground.telemetry.packets import split_packets

SOURCES = {
    "watch": """
from __future__ import annotations
from dataclasses import dataclass
from flightsw import plugin as p

@dataclass
class Options:
    sensor: str = "angle"
    factor: float = 1
    last_frame: int = 1000

@p.task(settings=Options, telemetry=[p.Field("scaled")])
def watch(bus, state, settings):
    for index in range(p.fresh_count(bus)):
        reading = p.fresh_reading(bus, index)
        if reading.sensor == settings.sensor:
            state.out.scaled = settings.factor * reading.value[0]
            p.publish(bus, state.out, reading.time_ns)
    return p.OK if bus.frame < settings.last_frame else p.FAILED
""",
    "equal": """
from dataclasses import dataclass
from flightsw import plugin as p

TALLY = p.Packet("tally", 0x11C, "Readings so far.", (p.Field("heard", "i8", 2),))
APID = TALLY.apid

@dataclass
class Options:
    restart_at: float = 1

def boot(options, vehicle):
    settings = {"frame": round(1 / (vehicle.flight.period / options.restart_at))}
    return {"state": p.record(heard=("i8", len(vehicle.sensors)), tally=TALLY.layout), "settings": settings}

@p.estimator(settings=Options, boot=boot, telemetry=p.POINTING_FIELDS, packets=[TALLY], acquire=False)
def equal(bus, state, settings):
    if bus.starting:
        p.raise_event(bus, p.Event.NOTHING_FORGOTTEN, p.Reason.NONE, 0.0)
    while p.waiting_count(bus):
        reading = p.take_reading(bus)
        state.heard[reading.sensor] += 1
        if reading.kind == p.ANGLE:
            miss, noise = reading.value[0], p.sensor_of(bus, reading).variance[0]
            p.report_innovation(bus, reading, p.Outcome.USED, (miss,), (noise,), miss * miss / noise)
    state.tally.heard[0] = state.heard[0]
    p.send(bus, APID, state.tally, bus.time_ns)
    p.publish(bus, state.out, bus.time_ns)
    if bus.frame == settings.frame:
        p.restart_estimator(bus, p.Reason.COMMANDED)
    return p.OK
""",
    "loop": """
from flightsw import plugin as p

@p.estimator(telemetry=p.POINTING_FIELDS[:2], errors=["angle"], acquire=False)
def alpha_beta(bus, state, settings):
    out, dt = state.out, p.seconds(bus.config.period_ns)
    while p.reading_is_ready(bus):
        reading = p.take_reading(bus)
        if reading.kind == p.ANGLE:
            miss = reading.value[0] - out.angle - dt * out.rate
            out.angle += dt * out.rate + 0.5 * miss
            out.rate += 0.15 * miss / dt
            out.covariance = 0.5 * p.sensor_of(bus, reading).variance[0]
    p.share_pointing(bus, out.angle, out.rate, 0.0)
    p.publish(bus, out, bus.time_ns)
    return p.OK

@p.controller()
def spring(bus, state, settings):
    p.actuate(bus, state, settings, -2.0 * bus.pointing.angle - 2.0 * bus.pointing.rate)
    return p.OK
""",
}


@pytest.fixture(scope="module")
def lst_with(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    return lambda name, **keys: load_scenario("lst", {"duration": 60, **keys}, plugins=[folder / f"{name}.py"])


def packets_of(scenario):
    return split_packets(record_run(scenario).content(), scenario.load.packets)


def test_a_task_takes_its_settings_and_schedule_from_the_scenario(lst_with):
    scenario = lst_with("watch", **{"tasks.watch.factor": 2.5, "tasks.watch.schedule.period": 5})
    packets = packets_of(scenario)
    angles = packets["scalar"][packets["scalar"]["sensor"] == 0]
    due = angles[angles["time_ns"] % 500_000_000 == 0]
    assert len(due) >= 120
    assert np.array_equal(packets["watch_telemetry"]["scaled"], 2.5 * due["value"])
    assert scenario.load.words["watch"] == 8


@pytest.mark.parametrize(
    ("key", "value", "phrase"),
    [("sensor", "gyro", r"watch.py:12: .* must name a sensor"), ("factr", 2, "did you mean"), ("factor", "x", "float")],
)
def test_a_bad_setting_is_named(lst_with, key, value, phrase):
    with pytest.raises(InputError, match=phrase):
        lst_with("watch", **{f"tasks.watch.{key}": value})


def test_a_task_that_fails_is_counted_and_disabled_while_the_rest_fly_on(lst_with):
    scenario = lst_with("watch", **{"tasks.watch.last_frame": 30})
    failed, plain = hil.run(scenario), hil.run(load_scenario("lst", {"duration": 60}))
    assert failed.summary["event_counts"] == {"task_failed": 1}
    assert "the task watch failed at 3 s: it returned the status 0" in failed.summary["notes"]
    assert packets_of(scenario)["watch_telemetry"]["time_ns"].max() == 3_000_000_000
    assert np.array_equal(failed.estimates["angle"], plain.estimates["angle"])


def test_an_estimator_and_a_controller_take_over_and_close_the_loop(lst_with):
    scenario = lst_with("loop", **{"score.start": 30})
    assert scenario.flight.estimator == "alpha_beta"
    assert "control" not in scenario.load.tasks
    result, truth = hil.run(scenario), scenario.origin["truth"]
    # A spring with no cancellation settles at the disturbance over its stiffness.
    settled = result.truth["t"] > 30
    offset = (truth["disturbance_constant"] + truth["disturbance_cosine"]) / 2.0
    assert np.mean(result.truth["angle"][settled]) == pytest.approx(offset, rel=0.2)
    assert rms(result.errors["angle"][settled]) < scenario.sensors["angle"].noise
    assert 0.5 < result.summary["nees"]["mean"] < 2


def test_the_public_kernels_can_be_called_from_python():
    assert flightsw.kernels.cross((1.0, 0.0, 0.0), (0.0, 1.0, 0.0)) == (0.0, 0.0, 1.0)
    for module in (flightsw, flightsw.kernels, flightsw.plugin):
        assert all(hasattr(module, name) for name in module.__all__)


def test_a_plug_in_can_do_what_a_built_in_does(lst_with):
    scenario = lst_with("equal", **{"estimators.equal.restart_at": 30})
    packets, counts = packets_of(scenario), hil.run(scenario).summary["event_counts"]
    assert scenario.load.tasks["equal"].state["heard"].shape == (2,)
    assert counts == {"restarted": 1, "nothing_forgotten": 2}
    assert packets["event"]["time_ns"].max() == 30_100_000_000
    angles = packets["scalar"][packets["scalar"]["sensor"] == 0]["value"]
    assert np.allclose(packets["innovation"]["ratio"], (angles / scenario.sensors["angle"].noise) ** 2)
    assert set(packets["innovation"]["freedom"]) == {1}
    assert packets["tally"]["heard"][-1, 0] == len(angles)


def test_a_mistake_in_boot_is_refused_at_its_line(lst_with):
    with pytest.raises(InputError, match=r"equal.py:13: equal cannot be loaded: ZeroDivisionError"):
        lst_with("equal", **{"estimators.equal.restart_at": 0})


def doubles_in(layout, path=()):
    if layout.base.names:
        return [found for name in layout.base.names for found in doubles_in(layout.base[name], (*path, name))]
    return [path] if layout.base == "f8" else []


@pytest.mark.parametrize("name", ["trmm", "sampex", "alignment"])
def test_only_packets_keep_doubles_when_the_loads_real_type_is_single(name):
    scenario = load_scenario(name)
    for estimator in scenario.estimators:
        flight = dataclasses.replace(scenario.flight, estimator=estimator, precision="single")
        vehicle = dataclasses.replace(scenario.load.vehicle, flight=flight)
        load = Load(vehicle, scenario.estimators, scenario.tasks)
        places = load.arena
        blocks = [places.bus, *places.states.values(), *places.settings.values(), *places.sections.values()]
        on_the_wire = {"out", "actuation", "number", "part", "orbit_state", "earth", "sent", "fit"}
        assert [path for block in blocks for path in doubles_in(block.layout) if not on_the_wire & set(path[:-1])] == []
        assert boot_image(load).size < load_scenario(name, estimator=estimator).load.arena.size
