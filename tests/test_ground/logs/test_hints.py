import numpy as np
import pytest
from helpers import EXAMPLES
from scipy.spatial.transform import Rotation

from ground.data.readings import Channel
from ground.logs.hints import hints
from ground.logs.reader import read_logs
from ground.scenario import load_scenario

FIELD = np.array([20_000.0, -5_000, 25_000])


def flown(scenario, seed, speed=0.02, bias=1e-5):
    """A wandering body, as right sensors would see it."""
    random, times = np.random.default_rng(seed), np.arange(200)
    rates = speed * np.sin(times[:, None] * random.uniform(0.01, 0.1, 3) + random.uniform(0, 6, 3))
    path = [Rotation.random(rng=random)]
    for turn in Rotation.from_rotvec(rates[1:]):
        path.append(path[-1] * turn)
    body, noise, time_ns = Rotation.concatenate(path), random.normal(size=(3, 200, 3)), times * 10**9
    tracker = body * Rotation.from_quat(scenario.sensors["st"].mount) * Rotation.from_rotvec(1e-4 * noise[2])
    return {
        "gyro": Channel(time_ns, rates + bias * random.normal(size=3) + 1e-5 * noise[0]),
        "mag": Channel(time_ns, body.inv().apply(FIELD) + 50 * noise[1], np.tile(FIELD, (200, 1))),
        "st": Channel(time_ns, tracker.as_quat()),
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "spoil", "advice"),
    [
        ("gyro", np.degrees, 'log.sensors.gyro.unit = "deg/s"'),
        ("gyro", np.negative, "log.sensors.gyro.scale = -1.0"),
        ("mag", lambda field: field / 1e3, 'log.sensors.mag.unit = "uT"'),
        ("mag", lambda field: field / 1e5, 'log.sensors.mag.unit = "gauss"'),
        ("st", lambda q: np.roll(q, 1, axis=1), "try log.sensors.st.scalar_first = true"),
        ("st", lambda q: q * (-1, -1, -1, 1), "try log.sensors.st.inverse = true"),
        (
            "st",
            lambda q: np.roll(q * (-1, -1, -1, 1), 1, axis=1),
            "scalar_first = true and log.sensors.st.inverse = true",
        ),
    ],
)
def test_a_wrong_unit_or_convention_gets_the_setting_that_mends_it(scenario_with, seed, name, spoil, advice):
    channels = flown(scenario := scenario_with(), seed)
    channels[name] = Channel(channels[name].time_ns, spoil(channels[name].values), channels[name].references)
    (hint,) = hints(channels, scenario)
    assert hint.endswith(advice)


@pytest.mark.parametrize(("speed", "bias"), [(0.02, 1e-5), (0.5, 1e-3), (1e-4, 1e-5), (0, 0.01), (0.002, 0.002)])
def test_right_readings_get_no_hint_even_from_a_still_body_with_a_poor_gyro(scenario_with, speed, bias):
    scenario = scenario_with()
    assert [hint for seed in range(3) for hint in hints(flown(scenario, seed, speed, bias), scenario)] == []


def test_unmapped_unix_times(read):
    assert 'log.time.origin = "unix"' in read("t,gyro_x,gyro_y,gyro_z\n1597579201,0,0,0\n").findings["notes"][-1]


def test_absurd_readings_fit_nothing_and_break_nothing(scenario_with):
    channels = flown(scenario := scenario_with(), 0)
    for channel in channels.values():
        channel.values[::7], channel.values[1::7] = 1e300, 0
    assert "st: 58 quaternions far from unit length, and so rejected" in hints(channels, scenario)


@pytest.mark.parametrize("name", ["spinner", "trmm", "sampex", "lst", "alignment"])
def test_the_simulated_logs_raise_no_note(data, name):
    assert read_logs([data / name / "log.csv"], load_scenario(name)).findings["notes"] == []


def test_recorded_trackers(data):
    logs = [data / "sentinel2a" / f"{name}.csv" for name in ("gyro", "st1", "st2")]
    assert read_logs(logs, load_scenario(EXAMPLES / "sentinel2a.toml")).findings["notes"] == []
    wrong = load_scenario(EXAMPLES / "sentinel2a.toml", {"log.sensors.st2.inverse": True})
    (hint,) = read_logs(logs, wrong).findings["notes"]
    assert hint.endswith("log.sensors.st2.inverse = false")
