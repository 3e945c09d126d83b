import shutil
import signal

import numpy as np
import pytest
from helpers import flightsw, flightsw_json, read_csv
from serving import serving

from flightsw.devices.star_mapper import SIGHTING
from ground import InputError, load_scenario
from ground.logs.reader import read_logs
from ground.logs.source import LogSource
from ground.scenario import built_in_names
from ground.telemetry.packets import index_packets, read_only_bytes, with_crc
from hil.flying.runner import Route, RunFailed, fly, make_world
from hil.recording.checkpoint import read_checkpoint
from hil.recording.outputs import OutputFolder
from hil.recording.recorder import Recorder
from hil.recording.replay import recorded_scenario, replay


def record(scenario, folder, **route):
    return fly(scenario, make_world, Route(**route), recorder=Recorder(OutputFolder(folder, "test"), scenario, True))


def replayed(folder, **options):
    return replay(folder, recorded_scenario(folder, ()), **options)[0]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    record(load_scenario("spinner"), folder)
    return folder


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


@pytest.mark.parametrize("name", built_in_names())
def test_every_built_in_replays_bit_for_bit(tmp_path, name):
    summary = record(load_scenario(name, {"duration": 600 * load_scenario(name).flight.period}), tmp_path)
    assert replayed(tmp_path) == {
        "scenario": name,
        "frames": summary["frames"],
        "identical": True,
        "difference": None,
        "cut_bytes": 0,
    }


@pytest.mark.parametrize(
    ("repair", "message"), [(True, "innovation.time_ns was"), (False, "a sighting packet in the recording is damaged")]
)
def test_one_altered_reading_is_found_and_named(copy, repair, message):
    stream = bytearray((copy / "packets.ccsds").read_bytes())
    starts, apids, _ = index_packets(read_only_bytes(bytes(stream)))
    at = starts[apids == SIGHTING.apid][200]
    stream[at + 13] ^= 1
    if repair:
        stream[at : at + SIGHTING.size] = with_crc(bytes(stream[at : at + SIGHTING.size - 2]))
    (copy / "packets.ccsds").write_bytes(stream)
    frame = int(np.ceil(read_csv(copy / "sensors.csv")["t"][200]))
    assert f"differs at frame {frame}: {message}" in flightsw("replay", copy, status=1).stderr


@pytest.mark.parametrize("cut", [1, 28, 40])
def test_a_recording_cut_short_replays_to_its_last_whole_frame(whole, copy, cut):
    (copy / "packets.ccsds").write_bytes((whole / "packets.ccsds").read_bytes()[:-cut])
    summary = replayed(copy)
    assert (summary["identical"], summary["frames"]) == (True, replayed(whole)["frames"] - 1)
    assert summary["cut_bytes"] > 0


def test_what_is_not_a_recording_is_refused(copy):
    with pytest.raises(InputError, match=r"has no packets\.ccsds"):
        replayed(copy.parent)
    (copy / "packets.ccsds").write_bytes(b"")
    with pytest.raises(InputError, match="does not begin with a hello"):
        replayed(copy)


def test_a_run_resumed_from_a_checkpoint_carries_on_exactly(whole, tmp_path):
    saved, rest = tmp_path / "half.checkpoint", tmp_path / "rest"
    assert flightsw_json("replay", whole, "--until", 500, "--checkpoint", saved)["frames"] == 501
    flightsw("run", "spinner", "--resume", saved, "--out", rest)
    rows = (rest / "estimates.csv").read_text().splitlines()[1:]
    assert len(rows) == (read_csv(whole / "estimates.csv")["t"] > 500).sum()
    assert rows == (whole / "estimates.csv").read_text().splitlines()[-len(rows) :]
    assert replayed(rest)["frames"] == replayed(whole, resume=saved)["frames"] == replayed(whole)["frames"] - 501


def test_a_checkpoint_is_checked_before_use_and_never_replaces_another_file(whole, tmp_path):
    scenario, saved = load_scenario("spinner"), tmp_path / "end.checkpoint"
    fly(scenario, make_world, Route(checkpoint=saved))
    np.testing.assert_array_equal(read_checkpoint(saved, scenario).arena, replay(whole, scenario)[1])
    with pytest.raises(InputError, match="has the estimator 'window', not 'ekf'"):
        read_checkpoint(saved, load_scenario("spinner", estimator="ekf"))
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(InputError, match="not a whole flightsw checkpoint"):
        read_checkpoint(saved, scenario)
    with pytest.raises(InputError, match="is not a checkpoint, so it is not replaced"):
        fly(scenario, make_world, Route(checkpoint=whole / "sensors.csv"))


def test_a_log_in_two_halves_gives_the_result_of_the_whole_and_repeats_no_command(whole, tmp_path):
    scenario, saved = load_scenario("spinner", {"commands": [{"at": 10, "command": "reset"}]}), tmp_path / "saved"
    header, *rows = (whole / "sensors.csv").read_text().splitlines(keepends=True)

    def estimate(rows, **route):
        (tmp_path / "log.csv").write_text(header + "".join(rows))
        return fly(scenario, lambda _: LogSource(read_logs([tmp_path / "log.csv"], scenario), scenario), Route(**route))

    estimate(rows[:281], checkpoint=saved)
    second = estimate(rows[281:], resume=saved)
    assert (second["final"], second["events"]) == (estimate(rows)["final"], [])
    with serving("udp://127.0.0.1:0") as (_, url), pytest.raises(InputError, match="give both the same --resume"):
        estimate(rows[281:], resume=saved, link=url)


def test_ctrl_c_in_the_middle_of_a_write_leaves_files_that_agree_with_the_summary(tmp_path):
    class Interrupted(Recorder):
        def add(self, batch):
            signal.raise_signal(signal.SIGINT)
            super().add(batch)

    scenario, before = (
        load_scenario("spinner", {"link.batch": 300}),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    with pytest.raises(RunFailed, match="interrupted") as failure:
        fly(scenario, make_world, Route(), recorder=Interrupted(OutputFolder(tmp_path, "test"), scenario, True))
    signal.signal(signal.SIGINT, before)
    assert len(read_csv(tmp_path / "estimates.csv")["t"]) == failure.value.summary["estimates"] > 100
    assert replayed(tmp_path)["frames"] == 300
