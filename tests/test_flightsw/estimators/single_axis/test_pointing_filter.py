"""Both single-axis estimators, against filterpy and an independent log, and fed with bad data."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import ARCSEC, read_csv, rms
from scipy.linalg import expm

from flightsw.core.boot import view
from flightsw.devices.single_axis import SCALAR
from flightsw.models.single_axis import set_transition
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.packets import TICK
from ground.data.tables import empty_table
from ground.scenario import load_scenario
from ground.telemetry.estimates import EstimateReader
from ground.telemetry.packets import encode, split_packets
from hil.api import boot, estimate, run
from hil.flying.runner import Route, fly, make_world

ESTIMATORS = ("two-stage", "kalman")
STATES = ("angle", "rate", "disturbance")
ANGLE, COMMAND = 0, 1
PERIOD_NS = 100_000_000
FRAMES = 1500
OUTPUT = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 1, 0]])


def rates(frequency):
    matrix = np.zeros((5, 5))
    matrix[0, 1] = matrix[1, 2] = matrix[1, 3] = 1
    matrix[3, 4], matrix[4, 3] = frequency, -frequency
    return matrix


def reference(angles, commands, disturbance_noise=0.0):
    """filterpy's filter in arcsec, discretised by van Loan's method. Yields all five states and their covariance."""
    a = rates(2e-3)
    loan = expm(0.1 * np.block([[-a, np.diag([0, 2e-12 * np.pi, 0, 0, 0])], [np.zeros((5, 5)), a.T]]))
    full = KalmanFilter(5, 1)
    full.F, full.B, full.H = loan[5:, 5:].T, np.array([[0.005, 0.1, 0, 0, 0]]).T, np.eye(1, 5)
    full.Q = full.F @ loan[:5, 5:] + np.diag([0, 0, 1, 1, 1]) * 0.1 * disturbance_noise**2
    full.x, full.P, full.R = np.zeros(5), np.diag(np.square([1, 0.1, 0.2, 0.2, 0.2])), 2 * np.pi * 8.394e-5
    for angle, command in zip(angles, commands, strict=True):
        full.predict(u=[command / ARCSEC])
        full.update(angle / ARCSEC)
        yield full.x * ARCSEC, full.P * ARCSEC**2


class Flown:
    """Frames of (frame, sensor, value) readings through a flight computer."""

    def __init__(self, scenario, frames, before_frame=lambda number, computer: None):
        computer, replies = boot(scenario), []
        for number, readings in frames.items():
            before_frame(number, computer)
            packets = [encode(SCALAR, int(k * PERIOD_NS), sensor=sensor, value=value) for k, sensor, value in readings]
            tick = encode(TICK, number * PERIOD_NS, frame=number, packets=len(packets))
            replies.append(computer.step(b"".join([*packets, tick])))
        self.packets = split_packets(b"".join(replies), scenario.load.packets)
        self.estimates = EstimateReader(scenario.load).read(self.packets, empty_table()).estimates
        self.frames = self.estimates["time_ns"] // PERIOD_NS
        events = self.packets["event"]
        self.restarts = events["reason"][events["code"] == Event.RESTARTED].tolist()

    def count(self, outcome):
        return int(np.sum(self.packets["innovation"]["outcome"] == outcome))

    def errors(self, truth, name="angle"):
        """In its own sigmas."""
        return (truth[name][self.frames] - self.estimates[name]) / self.estimates[f"sigma_{name}"]


def record_loop(duration):
    """The truth, angles and commands of a closed loop, each indexed by frame."""
    batches = type("Batches", (list,), {"add": list.append})()
    fly(load_scenario("lst", {"duration": duration}, seed=5), make_world, Route(), [batches])
    loop = {name: np.concatenate([[0], *(batch.truth[name] for batch in batches)]) for name in STATES}
    for name, sensor in (("angles", "angle"), ("commands", "command")):
        loop[name] = np.concatenate([[0], *(batch.channels[sensor].values[:, 0] for batch in batches)])
    return loop


@pytest.fixture(scope="module")
def loop():
    return record_loop(FRAMES / 10)


@pytest.fixture(params=ESTIMATORS)
def scenario(request):
    return load_scenario("lst", estimator=request.param)


def frames_of(loop, angle=lambda k: [k], command=lambda k: [k]):
    """`angle(k)` and `command(k)` are the frames in which the readings of frame k arrive."""
    frames = {k: [] for k in range(len(loop["angles"]))}
    for k in list(frames)[1:]:
        for arrivals, sensor, values in ((angle, ANGLE, loop["angles"]), (command, COMMAND, loop["commands"])):
            for arrival in arrivals(k):
                frames.get(arrival, []).append((k, sensor, values[k]))
    return frames


def assert_consistent(flown, loop, since=0):
    for name in STATES:
        assert np.abs(flown.errors(loop, name)[flown.frames >= since]).max() < 5


@pytest.mark.parametrize("dt", [0.1, -0.3, 14.9, 15.1, 2000.0])
@pytest.mark.parametrize("frequency", [0.0, 2e-3])
def test_the_transition_is_the_matrix_exponential(dt, frequency):
    transition = np.zeros((5, 5))
    set_transition(transition, dt, frequency)
    # On some processors SciPy's own rounding leaves 1.3e-13 in an element that is exactly zero.
    np.testing.assert_allclose(transition, expm(rates(frequency) * dt), rtol=1e-10, atol=1e-12)


def test_matches_the_independent_filter(scenario, data):
    expected = read_csv(data / "lst" / "expected.csv")
    estimates = estimate(scenario, [data / "lst" / "log.csv"]).estimates
    np.testing.assert_allclose(estimates["t"], expected["t"])
    for name in STATES:
        assert np.abs(estimates[name] - expected[name]).max() < 1e-5 * ARCSEC


@pytest.mark.parametrize(
    ("name", "noise", "duration"),
    [
        ("two-stage", 0, 150),
        ("kalman", 0, 150),
        ("kalman", 1e-5, 150),
        pytest.param("two-stage", 0, 6000, marks=pytest.mark.slow),
    ],
)
def test_all_five_states_equal_filterpy(name, noise, duration):
    scenario = load_scenario("lst", {"estimators.kalman.disturbance_noise_arcsec": noise}, estimator=name)
    loop, seen = record_loop(duration), []

    def look(number, computer):
        track = view(computer.arena, scenario.load.arena.sections["pointing_filter"])[0]
        seen.append((track.estimate.copy(), track.root @ track.root.T))

    flown = Flown(scenario, frames_of(loop), look)
    x, p = map(np.array, zip(*reference(loop["angles"][1:], loop["commands"][1:], noise), strict=True))
    ours, spread = map(np.array, zip(*seen[2:], strict=True))
    sigma = np.sqrt(np.einsum("kii->ki", p[:-1]))
    state_gap = np.abs((ours - x[:-1]) / sigma).max()
    covariance_gap = np.abs((spread - p[:-1]) / sigma[:, :, None] / sigma[:, None]).max()
    print(f"state {state_gap:.1e} sigma, covariance {covariance_gap:.1e}")
    assert state_gap < 1e-4 and covariance_gap < 1e-5
    sent = flown.packets[scenario.load.telemetry[name].name]["covariance"]
    np.testing.assert_allclose(sent, (OUTPUT @ p @ OUTPUT.T)[:, *np.tril_indices(3)], rtol=1e-4)


@pytest.mark.parametrize("first", ESTIMATORS)
def test_a_switch_of_estimator_loses_nothing(loop, first):
    (second,) = set(ESTIMATORS) - {first}
    scenario = load_scenario("lst", {"flight.standby": [second]}, estimator=first)

    def switch(number, computer):
        if number in (500, 1000):
            bus = view(computer.arena, scenario.load.arena.bus)[0]
            bus.wanted = bus.active = scenario.load.index(second if number == 500 else first)
            bus.tasks[bus.active].restart = 1

    switched, plain = Flown(scenario, frames_of(loop), switch), Flown(scenario, frames_of(loop))
    assert len(switched.packets[scenario.load.telemetry[second].name]) == 500
    np.testing.assert_allclose(switched.errors(loop), plain.errors(loop), atol=1e-6)


def test_repeated_readings_change_nothing(scenario, loop):
    plain = Flown(scenario, frames_of(loop))
    repeated = Flown(scenario, frames_of(loop, lambda k: [k, k, k + 3], lambda k: [k, k, k + 2]))
    np.testing.assert_array_equal(repeated.estimates["angle"], plain.estimates["angle"])
    assert repeated.count(Outcome.UNUSABLE) == 2 * FRAMES - 3


@pytest.mark.parametrize(("angle", "command"), [(1, 0), (20, 0), (0, 1), (0, 4), (2, 2)])
def test_late_readings_are_used_at_their_own_times(scenario, loop, angle, command):
    flown = Flown(scenario, frames_of(loop, lambda k: [k + angle], lambda k: [k + command]))
    assert flown.count(Outcome.USED) == FRAMES - angle
    assert_consistent(flown, loop)
    on_time = Flown(scenario, frames_of(loop))
    assert flown.estimates["sigma_angle"][-1] < 1.25 * on_time.estimates["sigma_angle"][-1]


def test_an_angle_older_than_the_history_is_refused(scenario, loop):
    flown = Flown(scenario, frames_of(loop, lambda k: [k + 40 if k == 700 else k]))
    assert (flown.count(Outcome.UNUSABLE), flown.count(Outcome.USED)) == (1, FRAMES - 1)


@pytest.mark.parametrize("spoilt", ["angles", "commands"])
def test_a_tenth_of_the_readings_may_be_nan(scenario, loop, spoilt):
    values = np.where(np.random.default_rng(0).random(FRAMES + 1) < 0.1, np.nan, loop[spoilt])
    flown = Flown(scenario, frames_of({**loop, spoilt: values}))
    assert not flown.restarts
    assert_consistent(flown, loop)
    assert flown.estimates["sigma_angle"][-1] < 0.01 * ARCSEC


@pytest.mark.parametrize("silent", [("angle",), ("command",), ("angle", "command")])
def test_a_minute_of_silence_is_crossed(scenario, loop, silent):
    flown = Flown(scenario, frames_of(loop, **dict.fromkeys(silent, lambda k: [] if 400 < k <= 1000 else [k])))
    assert not flown.restarts and len(flown.frames) == FRAMES
    assert_consistent(flown, loop)
    assert flown.estimates["sigma_angle"][-1] < 0.005 * ARCSEC


@pytest.mark.parametrize("frame", [1, 700])
def test_an_outlier_does_no_lasting_harm(scenario, loop, frame):
    angles = loop["angles"].copy()
    angles[frame] += 5 * ARCSEC
    flown = Flown(scenario, frames_of({**loop, "angles": angles}))
    assert flown.restarts == ([Reason.GATE] if frame == 1 else [])
    assert_consistent(flown, loop, since=30)


def test_a_gap_in_the_frames_restarts_the_filter(loop):
    frames = {k: readings for k, readings in frames_of(loop).items() if not 500 < k < 700}
    flown = Flown(load_scenario("lst", {"flight.max_gap": 5}), frames)
    assert flown.restarts == [Reason.GAP]
    assert_consistent(flown, loop)


@pytest.mark.parametrize(("field", "value"), [("estimate", np.nan), ("root", np.inf), ("time_ns", 2**60)])
def test_a_corrupt_state_restarts_the_filter(loop, field, value):
    scenario = load_scenario("lst", estimator="kalman")

    def corrupt(number, computer):
        if number == 500:
            view(computer.arena, scenario.load.arena.sections["pointing_filter"])[field] = value

    flown = Flown(scenario, frames_of(loop), corrupt)
    assert len(flown.restarts) == 1 and flown.frames[-1] == FRAMES
    assert_consistent(flown, loop)


def test_a_start_far_outside_the_prior_is_recovered():
    result = run(load_scenario("lst", {"truth.angle_arcsec": 500, "truth.rate_arcsec": 20, "duration": 200}))
    assert 1 <= result.summary["event_counts"]["restarted"] <= 4
    assert rms(result.truth["angle"][-500:]) < 0.01 * ARCSEC


def test_a_log_needs_no_actuator(tmp_path):
    t = np.arange(1, 1000) * 0.13
    np.savetxt(tmp_path / "log.csv", np.c_[t, 0.05 * t**2 * ARCSEC], delimiter=",", header="t,angle", comments="")
    scenario = load_scenario("lst", {"sensors.command": False, "tasks.control": False})
    assert estimate(scenario, [tmp_path / "log.csv"]).estimates["disturbance"][-1] == pytest.approx(0.1 * ARCSEC, 1e-3)
