"""What users stored with a release must open in every later one. Never regenerate these files: migrate.

The load in them calls nothing from libm but the square root, so their bits do not depend on the host.
"""

import json

import numpy as np
import pytest
from helpers import ROOT, read_csv

import hil
from hil.recording.replay import recorded_scenario, replay

pytestmark = pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/stored").iterdir()), ids=lambda folder: folder.name
)


def test_a_recording_replays(folder):
    summary, _ = replay(folder, recorded_scenario(folder, ()))
    assert summary["difference"] is None
    assert summary["frames"] == json.loads((folder / "summary.json").read_text())["frames"] == 41


def test_a_checkpoint_resumes(folder):
    summary, _ = replay(folder, recorded_scenario(folder, ()), resume=folder / "at-20.checkpoint")
    assert (summary["difference"], summary["frames"]) == (None, 20)


def test_a_scenario_and_its_log_give_the_stored_estimates(folder):
    estimates = hil.estimate(recorded_scenario(folder, ()), [folder / "sensors.csv"]).estimates
    for name, column in read_csv(folder / "estimates.csv").items():
        np.testing.assert_allclose(estimates[name], column, rtol=1e-9, atol=1e-15)
