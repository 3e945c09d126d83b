"""The three-axis loop on every route by which a scenario can be flown."""

import subprocess

import numpy as np
import pytest
from cable import noisy_cable
from exports import Program
from helpers import COMMAND, DEGREE, PATIENCE, angles_between, environment, flightsw, flightsw_json, read_csv
from other_tools import url_of

import hil
from ground import load_scenario
from ground.data.tables import stack
from hil.flying.runner import Route, fly, make_world

# In 240 s it detumbles, points, loses a wheel and is given another target.
SHORT = """
extends = "cubesat"
duration = 240
score.start = 220
orbit.node_deg = 90
truth = { tumble_deg_per_s = 0.5, random_orbit = false }
tasks.control = { calm_time = 10, acquire_sigma_deg = 14, max_rate_deg_per_s = 5, angle_gain = 0.1 }
faults = [{ kind = "dead", actuator = "wheels", index = 1, start = 30 }LINK]
commands = [{ at = 100, command = "target", values = { target = "sun" } }]
"""
LINK_FAULTS = "".join(f', {{ kind = "{k}", rate = 0.1 }}' for k in ("loss", "duplication", "reordering", "corruption"))
FILES = ("packets.ccsds", "estimates.csv", "truth.csv")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("loop")
    (made / "short.toml").write_text(SHORT.replace("LINK", ""))
    (made / "faulty.toml").write_text(SHORT.replace("LINK", LINK_FAULTS))
    summary = flightsw_json("run", made / "short.toml", "--link", "direct", "--out", made / "direct")
    assert summary["pointing"]["rms"] < 10 * DEGREE
    assert [wheel["index"] for wheel in summary["control"]["failed_wheels"]] == [1]
    return made


def assert_same(first, second):
    for name in FILES:
        assert (first / name).read_bytes() == (second / name).read_bytes(), name


@pytest.mark.parametrize("link", ["udp", pytest.param("tcp", marks=pytest.mark.thorough)])
def test_a_faulty_socket_gives_the_same_bytes(folder, tmp_path, link):
    counts = flightsw_json("run", folder / "faulty.toml", "--link", link, "--out", tmp_path)["link"]
    assert min(counts["resent"], counts["repeated"], counts["damaged"]) > 30
    assert_same(folder / "direct", tmp_path)


@pytest.mark.slow
def test_a_faulty_serial_line_gives_the_same_bytes(folder, tmp_path):
    with noisy_cable() as (flight, ground):
        command = [*COMMAND, "serve", folder / "short.toml", "--listen", flight]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as server:
            try:
                assert url_of(server).startswith(flight)
                flightsw("run", folder / "faulty.toml", "--connect", ground, "--out", tmp_path)
            finally:
                server.kill()
    assert_same(folder / "direct", tmp_path)


def test_a_resumed_run_ends_as_a_whole_one(folder, tmp_path):
    whole, saved = load_scenario(folder / "short.toml"), tmp_path / "half.checkpoint"
    fly(load_scenario(folder / "short.toml", {"duration": 70}), make_world, Route(checkpoint=saved))
    resumed, straight = (fly(whole, make_world, Route(resume=start)) for start in (saved, None))
    assert resumed["frames"] == 680
    assert resumed["final"] == straight["final"]
    assert resumed["pointing"] == pytest.approx(straight["pointing"], rel=1e-12)


@pytest.mark.slow
def test_a_run_in_real_time_points_and_replays(folder, tmp_path):
    summary = flightsw_json("run", folder / "short.toml", "--speed", 10, "--out", tmp_path)
    assert summary["pointing"]["rms"] < 10 * DEGREE
    flightsw("replay", tmp_path)


def test_the_report_has_the_loop_on_one_time_axis(folder, tmp_path):
    in_shadow = ("--set=orbit.node_deg=0", "--set=orbit.mean_anomaly_deg=100", "--set=duration=600")
    flightsw("run", folder / "short.toml", *in_shadow, "--link", "direct", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    for title in ("Body rate", "Pointing and knowledge errors", "wheels: momentum", "coils: dipole", "Mode", "eclipse"):
        assert title in page


def test_a_campaign_gives_percentiles_of_pointing_and_of_the_time_to_detumble(folder):
    tumbling = {"truth.tumble": 0.03, "duration": 1200, "score.start": 1100}
    flags = [f"--set={key}={value}" for key, value in tumbling.items()]
    (point,) = flightsw_json("montecarlo", folder / "short.toml", *flags, "--runs", 3, "--workers", 1)["points"]
    runs = [hil.run(load_scenario(folder / "short.toml", tumbling, seed=seed)).summary for seed in range(3)]
    assert point["errors"]["pointing"]["rms"]["median"] == np.median([run["pointing"]["rms"] for run in runs])
    assert point["detumble_time"]["greatest"] == max(run["control"]["detumble_time"] for run in runs) > 60


def test_a_client_gets_the_commands_of_wheels_and_coils():
    with hil.Client(load_scenario("cubesat")) as client:
        assert (client.command("wheels"), client.command("coils")) == ([0] * 4, [0] * 3)
        dipoles = []
        for frame in range(12):
            if frame % 4 == 0:
                client.add_reading("mag", [30_000, 25 * frame, 0], reference=[30_000, 0, 0])
            client.step()
            dipoles.append(client.command("coils"))
    # -gain B' / B^2, and nothing in the frame that ends in a reading.
    np.testing.assert_allclose(dipoles[8:], [[0, -1e-4 * 1e-7 / 9e-10, 0]] * 3 + [[0, 0, 0]], rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    "target",
    [
        pytest.param("host", marks=pytest.mark.slow),
        pytest.param("aarch64", marks=pytest.mark.slow),
        pytest.param("armv7", marks=pytest.mark.thorough),
    ],
)
def test_the_exported_object_closes_the_loop(folder, tmp_path, target):
    scenario = load_scenario(folder / "short.toml")
    with Program(scenario.load, target, tmp_path).serving("tcp") as (url, process):
        theirs = hil.run(scenario, link=url)
        assert process.wait(PATIENCE) == 0
    ours = read_csv(folder / "direct/truth.csv")
    print(f"{target}: at most {angles_between(ours, theirs.truth).max():.2g} rad from the emulator's flight")
    assert angles_between(ours, theirs.truth).max() < 1e-9
    assert np.abs(stack(theirs.truth, ["rate_x", "rate_y", "rate_z"])).max() > 2 * DEGREE, "it slewed"
