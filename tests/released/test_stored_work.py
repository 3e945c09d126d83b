"""Release 1's recording and checkpoint of each built-in estimator outlive changes to the flight code."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import flightsw

from flightsw.core import registry
from ground import InputError, load_scenario
from ground.telemetry.packets import index_packets, read_only_bytes, with_crc
from hil.flying.runner import Route, fly, make_world
from hil.recording.checkpoint import read_checkpoint
from hil.recording.replay import recorded_scenario, replay

RELEASE = Path(__file__).parent / "release-1"
PLUGINS = {"trmm-plugin": [RELEASE / "complementary.py"], "lst-plugin": [RELEASE / "single_axis.py"]}
with tarfile.open(RELEASE / "stored.tar.xz") as _archive:
    CASES = [member.name for member in _archive if member.isdir()]
DONE, MEKF_OF_TRMM, Q_AT, BIAS_AT, BIAS_VARIANCE_AT = 0x101, 0x128, 14, 70, 94 + 9 * 8


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with tarfile.open(RELEASE / "stored.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            path = tmp_path_factory.getbasetemp() / "release-1" / member.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    return path.parents[1]


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored / "trmm-mekf", tmp_path / "copy")


def replayed(folder, **options):
    return replay(folder, recorded_scenario(folder, PLUGINS.get(folder.name, ())), **options)[0]


@pytest.mark.parametrize("case", CASES)
def test_a_recording_replays_and_its_checkpoint_resumes(stored, case):
    frames = json.loads((stored / case / "summary.json").read_text())["frames"]
    whole, rest = replayed(stored / case), replayed(stored / case, resume=stored / case / "half.checkpoint")
    assert (whole["difference"], whole["frames"], whole["release"]) == (None, frames, 1)
    assert (rest["difference"], 0.2 * frames < rest["frames"] < 0.6 * frames) == (None, True)


@pytest.mark.parametrize(("name", "duration"), [("trmm", 90), ("sampex", 500), ("spinner", 240), ("alignment", 40)])
def test_a_checkpoint_resumes_in_todays_built_in_scenario(stored, name, duration):
    scenario = load_scenario(name, {"duration": duration})
    folder = stored / f"{name}-{scenario.flight.estimator}"
    summary = fly(scenario, make_world, Route(resume=folder / "half.checkpoint"))
    assert summary["estimates"] > 10
    assert not {"RESTARTED", "ACQUIRED", "TABLE_REPAIRED"} & {event["event"] for event in summary["events"]}


def test_commands_and_checkpoints_follow_tasks_and_settings_that_have_moved(stored, monkeypatch):
    folder = stored / "trmm-commanded"
    before = recorded_scenario(folder, ()).load
    # As if this release always loaded one more task, ahead of the estimators and with settings of its own.
    monkeypatch.setitem(registry.BUILT_IN, "a-newcomer", registry.BUILT_IN["acquisition"])
    monkeypatch.setattr(registry, "ALWAYS_LOADED", (*registry.ALWAYS_LOADED, "a-newcomer"))
    after = recorded_scenario(folder, ()).load
    assert after.index("mekf") > before.index("mekf") and after.arena.bus.at > before.arena.bus.at
    for resume in (None, folder / "half.checkpoint"):
        summary = replayed(folder, resume=resume)
        assert (summary["difference"], summary["identical"]) == (None, False)


def test_a_recording_replays_though_its_tasks_have_outgrown_its_budget(copy):
    text = (copy / "scenario.toml").read_text()
    (copy / "scenario.toml").write_text(text.replace("memory_words = 16384", "memory_words = 5000"))
    assert replayed(copy)["difference"] is None


def test_another_scenario_is_refused(stored):
    checkpoint = stored / "trmm-mekf/half.checkpoint"
    for settings, message in (({"sensors.mag.noise": 51}, "sensors.mag.noise is 50"), ({"tasks.mode": False}, "mode")):
        with pytest.raises(InputError, match=message):
            read_checkpoint(checkpoint, load_scenario("trmm", settings))


def rewrite(folder, apid, change):
    """Alter the last packet of this APID, and mend its CRC."""
    stream = bytearray((folder / "packets.ccsds").read_bytes())
    starts, apids, sizes = index_packets(read_only_bytes(bytes(stream)))
    at, size = starts[apids == apid][-1], sizes[apids == apid][-1]
    stream[at : at + size] = with_crc(bytes(change(stream[at : at + size - 2])))
    (folder / "packets.ccsds").write_bytes(stream)


def shift_bias(sigmas):
    def change(packet):
        bias, variance = (np.frombuffer(packet, ">f8", 1, at) for at in (BIAS_AT, BIAS_VARIANCE_AT))
        bias += sigmas * np.sqrt(variance)
        return packet

    return change


def test_a_small_difference_is_told_and_a_large_one_fails(copy):
    rewrite(copy, MEKF_OF_TRMM, shift_bias(0.08))
    assert "Release 1 recorded them" in (said := flightsw("replay", copy).stdout)
    assert "agree within 0.08 sigma" in said
    rewrite(copy, MEKF_OF_TRMM, shift_bias(0.04))
    assert "differs at frame 90: bias_x is 0.12 sigma from" in flightsw("replay", copy, status=1).stderr


def test_this_releases_own_recording_is_held_to_the_bit(tmp_path):
    flightsw("run", "trmm", "--set", "duration=20", "--link", "direct", "--out", tmp_path)
    rewrite(tmp_path, MEKF_OF_TRMM, shift_bias(1e-6))
    assert "mekf_telemetry.bias_x was" in replayed(tmp_path)["difference"]["what"]


def test_an_estimator_without_sigmas_must_agree_to_rounding(stored, tmp_path):
    folder = shutil.copytree(stored / "trmm-plugin", tmp_path / "trmm-plugin")
    apid = recorded_scenario(folder, PLUGINS[folder.name]).load.telemetry["complementary"].apid
    rewrite(folder, apid, lambda packet: packet[: Q_AT + 4] + bytes(4) + packet[Q_AT + 8 :])
    assert "attitude_" in replayed(folder)["difference"]["what"]


def test_an_estimate_that_the_replay_lacks_is_a_difference(copy):
    rewrite(copy, MEKF_OF_TRMM, lambda packet: packet[:13] + b"\1" + packet[14:])
    assert replayed(copy)["difference"]["what"] == "the recording has an estimate, and the replay has none"


def test_damage_is_caught(copy):
    stream = (copy / "packets.ccsds").read_bytes()
    starts, apids, sizes = index_packets(read_only_bytes(stream))
    ends = (starts + sizes)[apids == DONE]
    flipped = stream[: ends[40] + 20] + bytes([stream[ends[40] + 20] ^ 1]) + stream[ends[40] + 21 :]
    for content, words in ((flipped, "is damaged"), (stream[: ends[40]] + stream[ends[41] :], "are missing")):
        (copy / "packets.ccsds").write_bytes(content)
        assert words in replayed(copy)["difference"]["what"]
    (copy / "packets.ccsds").write_bytes(stream[:-5])
    summary = replayed(copy)
    assert (summary["difference"], summary["frames"], summary["cut_bytes"]) == (None, 90, ends[-1] - ends[-2] - 5)
    assert replayed(copy, until=30)["frames"] == 31
