"""What users stored with a release must open in every later one. Never regenerate these files: migrate.

The recorded frames come out the same with the last bit of libm's results changed, so they do not depend on the host.
"""

import json
import shutil

import numpy as np
import pytest
from helpers import read_csv
from store_release import STORED, store

import hil
from ground import load_scenario
from hil.flying.runner import Route, fly, make_world
from hil.recording.outputs import OutputFolder
from hil.recording.replay import recorded_scenario, replay

RELEASES = [*sorted(path.name for path in STORED.iterdir()), "next"]
SINCE_RELEASE_2 = pytest.mark.parametrize("folder", RELEASES[1:], indirect=True)
EVERY_RELEASE = pytest.mark.parametrize("folder", RELEASES, indirect=True)


@pytest.fixture(scope="module")
def next_release(tmp_path_factory):
    store(folder := tmp_path_factory.mktemp("stored"))
    return folder


@pytest.fixture
def folder(request):
    return request.getfixturevalue("next_release") if request.param == "next" else STORED / request.param


@EVERY_RELEASE
def test_a_recording_replays(folder):
    summary, _ = replay(folder, recorded_scenario(folder, ()))
    assert summary["difference"] is None
    assert summary["frames"] == json.loads((folder / "summary.json").read_text())["frames"] == 41


@EVERY_RELEASE
def test_a_checkpoint_resumes(folder):
    summary, _ = replay(folder, recorded_scenario(folder, ()), resume=folder / "at-20.checkpoint")
    assert (summary["difference"], summary["frames"]) == (None, 20)


@EVERY_RELEASE
def test_a_scenario_and_its_log_give_the_stored_estimates(folder):
    estimates = hil.estimate(recorded_scenario(folder, ()), [folder / "sensors.csv"]).estimates
    for name, column in read_csv(folder / "estimates.csv").items():
        np.testing.assert_allclose(estimates[name], column, rtol=1e-9, atol=1e-15)


@SINCE_RELEASE_2
def test_a_closed_loop_resumes_with_its_plant(folder):
    loop, worlds = folder / "closed-loop", []

    class Watcher:
        def add(self, batch):
            worlds.append(batch.world)

    fly(load_scenario(loop / "scenario.toml"), make_world, Route(resume=loop / "at-20.checkpoint"), [Watcher()])
    truth = read_csv(loop / "truth.csv")
    # A later controller may steer a little differently. The tumble moves it ten times as far in these 20 s.
    for name in ("qx", "qy", "qz", "qw"):
        assert worlds[-1][name][-1] == pytest.approx(truth[name][-1], abs=0.01)


@SINCE_RELEASE_2
def test_a_manifest_still_tells_our_files_from_the_users(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    OutputFolder(copy, "other work", overwrite=True).write_summary({})
    assert {path.name for path in copy.glob("[!.]*")} == {"summary.json", "at-20.checkpoint", "closed-loop"}


@pytest.mark.parametrize(("release", "sphere"), [("release-2", False), ("release-3", True)])
def test_photodiodes_replay_with_the_earth_that_they_were_flown_with(release, sphere, tmp_path):
    shutil.copy(STORED / release / "closed-loop" / "scenario.toml", tmp_path)
    (tmp_path / "packets.ccsds").touch()
    assert recorded_scenario(tmp_path, ()).sensors["css"].albedo_sphere == sphere
    assert load_scenario(tmp_path / "scenario.toml").sensors["css"].albedo_sphere
