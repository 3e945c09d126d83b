import json
import os
import resource
import subprocess

import pytest
from helpers import COMMAND, PATIENCE, environment, read_csv

from ground.data.errors import InputError, RunError
from ground.scenario import load_scenario
from hil.flying.runner import Route, RunFailed, fly, make_world
from hil.recording.manifest import MANIFEST
from hil.recording.outputs import RESULT_FILES, OutputFolder, digest_of
from hil.recording.recorder import Recorder


def record(folder, observers=()):
    scenario = load_scenario("spinner", {"link.batch": 100})
    return fly(scenario, make_world, Route(), observers, Recorder(OutputFolder(folder, "work"), scenario, True))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != MANIFEST}


def test_other_results_are_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    record(tmp_path)
    before = contents(tmp_path)
    assert before.keys() == {*RESULT_FILES, "notes.txt"}
    with pytest.raises(InputError, match="already holds other results"):
        OutputFolder(tmp_path, "other work")
    OutputFolder(tmp_path, "work")
    replacing = OutputFolder(tmp_path, "other work", overwrite=True)
    assert contents(tmp_path) == before  # Nothing goes until there is something to put in its place.
    replacing.write_summary({})
    assert contents(tmp_path).keys() == {"summary.json", "notes.txt"}


def test_a_users_own_file_with_one_of_our_names_is_safe(tmp_path):
    (tmp_path / "sensors.csv").write_text("mine")
    with pytest.raises(InputError, match=r"sensors\.csv"):
        OutputFolder(tmp_path, "work")
    with pytest.raises(InputError, match="which is an input"):
        OutputFolder(tmp_path, "work", inputs=[tmp_path / "sensors.csv"])
    with pytest.raises(InputError, match="cannot make the folder"):
        OutputFolder(tmp_path / "sensors.csv", "work")


def test_work_is_known_by_the_content_of_its_files_and_a_pipe_is_never_known(tmp_path):
    log, pipe = tmp_path / "log.csv", tmp_path / "pipe"
    log.write_text("one")
    first = digest_of(log)
    assert digest_of(log) == first
    log.write_text("two")
    assert digest_of(log) != first
    os.mkfifo(pipe)
    assert digest_of(pipe) != digest_of(pipe)


@pytest.mark.parametrize(("stop", "status"), [(KeyboardInterrupt(), "interrupted"), (RunError("peer gone"), "failed")])
def test_a_run_that_stops_keeps_its_rows_and_says_that_it_stopped(tmp_path, stop, status):
    class Stopper:
        def add(self, batch):
            # Until then a kill must leave nothing that looks finished.
            assert json.loads((tmp_path / "summary.json").read_text())["status"] == "incomplete"
            assert not (tmp_path / "estimates.csv").exists()
            raise stop

    with pytest.raises(RunFailed):
        record(tmp_path, [Stopper()])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["frames"]) == (status, 100)
    assert len(read_csv(tmp_path / "estimates.csv")["t"]) == summary["estimates"] > 0
    assert "The run stopped early" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "limit"),
    [("spinner --set link.batch=100", 40_000), ("trmm", 2_000_000), ("trmm", 7_000_000)],
    ids=["short writes", "a long write", "the last long write"],
)
def test_a_full_disk_leaves_no_file_that_looks_whole(words, limit, tmp_path):
    command = [*COMMAND, "run", *words.split(), "--link", "direct", "--out"]
    # Once with no limit, which would otherwise meet the compilation cache.
    subprocess.run([*command, tmp_path / "warm"], env=environment(), timeout=PATIENCE, capture_output=True, check=True)
    done = subprocess.run(
        [*command, tmp_path / "out"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
        env=environment(),
        timeout=PATIENCE,
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(f"flightsw: cannot write {tmp_path}/out/packets.ccsds")
    assert "Traceback" not in done.stderr
    left = contents(tmp_path / "out")
    if limit > 1_000_000:
        assert b"The run stopped early" in left.pop("report.html")
    assert {name for name in left if not name.endswith(".partial")} == {"summary.json", "scenario.toml"}
    assert "packets.ccsds.partial" in left
    assert json.loads(left["summary.json"])["status"] == "failed"
