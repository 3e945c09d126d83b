"""A checkpoint that someone has edited resumes or is refused, and gives no other error."""

import contextlib
import random
import warnings

import numpy as np
import pytest

from ground import InputError, RunError, load_scenario
from ground.scenario.schema import RELEASE
from hil.flying.runner import Route, fly, make_world
from hil.recording.checkpoint import read_checkpoint

EDITS = (
    lambda array: np.full_like(array, {"f": np.nan, "U": "[x"}.get(array.dtype.kind, np.array(-1))),
    lambda array: np.full_like(array, np.iinfo(array.dtype).max if array.dtype.kind in "iu" else 1e30),
    lambda array: np.zeros((2, 5)),
    lambda array: np.array("release = []"),
    lambda array: np.array([None]),
    lambda array: None,
)


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "checkpoint"
    with warnings.catch_warnings(action="error", category=UserWarning):
        fly(load_scenario("lst", {"duration": 1}), make_world, Route(checkpoint=path))
    with np.load(path) as archive:
        return dict(archive)


def saved(arrays, path):
    with path.open("wb") as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("release", [1, 2])
def test_any_edit_gives_a_result_or_a_refusal(arrays, tmp_path, release):
    scenario, outcomes = load_scenario("lst", {"duration": 2}), set()
    arrays = arrays | {
        "scenario": np.array(str(arrays["scenario"]).replace(f"release = {RELEASE}", f"release = {release}"))
    }
    names = ["format", "scenario", "bus.frame", "bus.events.counts", "bus.active", "bus.tasks.enabled"]
    names += [name for name in arrays if name.startswith("ground/")][: 4 * (release > 1)]
    for name in names + random.Random(release).sample(sorted(arrays), 4):
        for edit in EDITS:
            try:
                with contextlib.suppress(RunError):
                    path = saved(arrays | {name: edit(arrays[name])}, tmp_path / "edited")
                    outcomes.add(fly(scenario, make_world, Route(resume=path))["status"])
            except InputError as error:
                assert "checkpoint" in str(error)
                outcomes.add("refused")
    assert outcomes == {"complete", "refused"}


def test_a_missing_field_or_an_impossible_frame_is_named(arrays, tmp_path):
    for change, words in (({"bus.solution.q": None}, "lacks bus.solution.q"), ({"bus.frame": [2**62]}, "at frame")):
        with pytest.raises(InputError, match=words):
            read_checkpoint(saved(arrays | change, tmp_path / "edited"), load_scenario("lst"))
