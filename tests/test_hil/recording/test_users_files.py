"""No command loses a user's file or a bench's recording, whatever its flags and whenever it is killed."""

import contextlib
import json
import random
import shutil
import subprocess
import sys
import tarfile

import pytest
from helpers import PATIENCE, ROOT, environment, flightsw
from other_tools import serving, url_of
from serving import started, wait_until

from ground import InputError, RunError
from hil.cli import flightsw as commands
from hil.recording.manifest import MANIFEST
from hil.recording.outputs import OutputFolder

LST = ("lst", "--set", "duration=3", "--set", "score.start=0")
RUN = ("run", *LST, "--link", "direct")
NAMES = """summary.json scenario.toml estimates.csv truth.csv sensors.csv report.html packets.ccsds start.checkpoint
aligned.toml residuals.csv compare.png histogram.svg schedule.svg runs.csv montecarlo.svg journal.jsonl flightsw.o
flightsw.h boot.bin main.c calibrated.toml flightsw_calls.h attitude_task.c CMakeLists.txt"""
EVERY_NAME = [name + ending for name in NAMES.split() for ending in ("", ".partial")]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != MANIFEST}


def refused(folder, words, *arguments):
    before = contents(folder)
    assert words in flightsw(*arguments, "--out", folder, status=2).stderr
    assert contents(folder) == before


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for name, duration in (("lst", 3), ("alignment", 60)):
        flightsw("run", name, "--set", f"duration={duration}", "--link", "direct", "--out", folder / name)
    return folder


@pytest.fixture
def flown(logs, tmp_path):
    return shutil.copytree(logs / "lst", tmp_path / "flown")


def test_estimate_leaves_the_users_truth_and_log_beside_its_results(logs, tmp_path):
    shutil.copy(logs / "lst/sensors.csv", tmp_path)
    (tmp_path / "truth.csv").write_text("mine")
    mine = contents(tmp_path)
    for flags in ((), (), ("--overwrite", "--estimator", "kalman")):
        flightsw("estimate", "lst", tmp_path / "sensors.csv", "--out", tmp_path, *flags)
        assert contents(tmp_path).items() > mine.items()
    refused(tmp_path, "truth.csv is not as flightsw wrote it", *RUN, "--overwrite")


def test_a_scenario_is_never_replaced_by_its_own_results(flown, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/scenario.toml").write_text('extends = "lst"  # with my comments')
    refused(tmp_path / "own", "which is an input", "run", tmp_path / "own/scenario.toml", "--overwrite")
    (tmp_path / "child.toml").write_text('extends = "flown/scenario.toml"\nseed = 5')
    refused(flown, "scenario.toml, which is an input", "run", tmp_path / "child.toml", "--overwrite")
    refused(flown, "sensors.csv, which is an input", "estimate", "lst", flown / "sensors.csv", "--overwrite")
    # Ours may be flown again in place, since it would be written just as it is.
    flightsw("run", flown / "scenario.toml", "--link", "direct", "--out", flown)


@pytest.mark.thorough
def test_align_keeps_the_mounts_that_it_starts_from(logs, tmp_path):
    log = logs / "alignment/sensors.csv"
    flightsw("align", "alignment", log, "--out", tmp_path)
    refused(tmp_path, "which is an input", "align", tmp_path / "aligned.toml", log, "--overwrite")


def test_an_edited_result_is_the_users(flown):
    edited = (flown / "estimates.csv").read_bytes().replace(b"angle", b"pitch")
    (flown / "estimates.csv").write_bytes(edited)
    with pytest.raises(InputError, match=r"estimates\.csv is not as flightsw wrote it"):
        OutputFolder(flown, "work", overwrite=True)
    OutputFolder(flown, "work", overwrite=True, files=()).write_summary({})
    assert contents(flown).keys() == {"summary.json", "estimates.csv"}


def test_a_link_or_a_file_that_appears_later_is_the_users(tmp_path):
    folder = OutputFolder(tmp_path, "work")
    folder.append("estimates.csv", b"ours")
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(RunError, match="has appeared there"):
        folder.close()
    assert contents(tmp_path) == {"estimates.csv": b"mine", "estimates.csv.partial": b"ours"}
    (tmp_path / "report.html").symlink_to("nowhere")
    with pytest.raises(InputError, match=r"report\.html"):
        OutputFolder(tmp_path, "work", overwrite=True, files=["report.html"])


def test_overwrite_takes_away_all_of_another_commands_results(flown):
    campaigns = {"runs.csv", "montecarlo.svg", "journal.jsonl"}
    flightsw("montecarlo", *LST, "--runs", 1, "--out", flown, "--overwrite")
    assert contents(flown).keys() == {"summary.json", "scenario.toml", "report.html", *campaigns}
    flightsw(*RUN, "--out", flown, "--overwrite")
    assert not contents(flown).keys() & campaigns


def test_a_folder_of_release_1_is_known_by_its_summary(tmp_path):
    with tarfile.open(ROOT / "tests/released/release-1/folders.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    folders = list(tmp_path.iterdir())
    assert len(folders) == 9
    for folder in folders:
        mine = {name: b"mine" for name in ("truth.csv", "sensors.csv", "main.c") if not (folder / name).exists()}
        for name, content in mine.items():
            (folder / name).write_bytes(content)
        with pytest.raises(InputError, match="already holds other results"):
            OutputFolder(folder, "work", files=())
        OutputFolder(folder, "work", overwrite=True, files=()).write("scenario.toml", "new")
        left = contents(folder)
        assert (left.keys(), left.items() > mine.items()) == ({"scenario.toml", "main.c", *mine}, True), folder


def test_a_second_command_is_refused_and_a_kill_frees_the_folder(tmp_path):
    with started("run", "lst", "--speed", 1, "--set", "duration=600", "--out", tmp_path):
        wait_until((tmp_path / "packets.ccsds").exists)
        assert "another command is writing" in flightsw(*RUN, "--out", tmp_path, "--overwrite", status=2).stderr
    flightsw(*RUN, "--out", tmp_path, "--overwrite")
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.thorough
def test_a_bench_or_real_time_recording_is_replaced_only_when_asked(tmp_path):
    with serving("lst", "udp") as server:
        for name, route in (("bench", ("--connect", url_of(server))), ("real", ("--speed", 20))):
            flightsw("run", *LST, *route, "--out", tmp_path / name)
            for again in (route, ("--link", "direct")):
                refused(tmp_path / name, "add --overwrite", "run", *LST, *again)


def test_a_checkpoint_does_not_take_the_place_of_a_result_or_a_neighbour(tmp_path):
    (tmp_path / "saved.partial").write_text("mine")
    flightsw(*RUN, "--checkpoint", tmp_path / "saved")
    assert (tmp_path / "saved.partial").read_text() == "mine"
    flightsw(*RUN, "--out", tmp_path, "--checkpoint", tmp_path / "estimates.csv", status=2)
    assert (tmp_path / "estimates.csv").read_text().startswith("t,angle")


# Forked from one warm process, each command kills itself at its nth change to a file or, failing that, runs to its end.
KILLER = """
import json, os, signal, sys
import ground.report.page, hil.api.results, hil.cli, hil.operations.flight

def fly(arguments, changes):
    def count(event, details):
        nonlocal changes
        if event in ("open", "os.rename", "os.remove", "os.truncate") and str(details[0]).startswith(arguments[-1]):
            changes -= 1
            if changes == 0:
                # The timer lets it die in the middle of a write as well as between two.
                signal.setitimer(signal.ITIMER_REAL, delay) if delay else os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(count)
    sys.argv = ["flightsw", *arguments]
    os.dup2(2, 1)
    try:
        hil.cli.main()
    except SystemExit as ending:
        os._exit(ending.code or 0)

for line in sys.stdin:
    arguments, changes, delay = json.loads(line)
    child = os.fork() or fly(arguments, changes)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="module")
def kill():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLER], env=environment(), **pipes) as process:

        def kill(arguments, changes=-1, delay=0.0):
            print(json.dumps([list(map(str, arguments)), changes, delay]), file=process.stdin, flush=True)
            return int(process.stdout.readline())

        yield kill
        process.stdin.close()
        process.wait(PATIENCE)


WRITERS = [name for name, command in commands.commands.items() if any("--out" in p.opts for p in command.params)]


@pytest.mark.parametrize(
    "kills", [pytest.param(4, marks=pytest.mark.thorough), pytest.param(25, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ("run", "estimate") else pytest.mark.slow) for name in WRITERS]
)
def test_a_kill_at_any_moment_changes_no_file_of_the_users(kill, logs, tmp_path, name, kills):
    arguments = {
        "run": RUN[1:],
        "estimate": ("lst", logs / "lst/sensors.csv"),
        "smooth": ("alignment", logs / "alignment/sensors.csv"),
        "align": ("alignment", logs / "alignment/sensors.csv", "--method", "batch"),
        "montecarlo": (*LST, "--runs", 2, "--workers", 1),
    }.get(name, LST)
    command, chance = (name, *arguments, "--overwrite", "--out"), random.Random(name)
    assert kill((*command, tmp_path / "alone")) == 0
    ours = contents(tmp_path / "alone").keys()
    assert ours <= {*EVERY_NAME}

    def add_users_files(folder, names):
        folder.mkdir(exist_ok=True)
        mine = {name: chance.randbytes(100) for name in names if not (folder / name).exists()}
        for name, content in mine.items():
            (folder / name).write_bytes(content)
        return mine

    # With every name taken it must refuse. With only its own left free, it gets far enough to be killed.
    mine = add_users_files(tmp_path / "full", EVERY_NAME)
    assert (kill((*command, tmp_path / "full")), contents(tmp_path / "full")) == (2, mine)
    folder, statuses = tmp_path / "alone", []
    mine = add_users_files(folder, [name for name in EVERY_NAME if name.removesuffix(".partial") not in ours])
    for _ in range(kills):
        statuses.append(kill((*command, folder), chance.randint(1, 5 * len(ours)), chance.choice([0, 1e-4, 1e-3])))
        assert contents(folder).items() >= mine.items()
        # Whatever it left, the names that are free now are not ours to take back.
        late = shutil.copytree(folder, tmp_path / f"late-{len(statuses)}")
        added = add_users_files(late, NAMES.split())
        with contextlib.suppress(InputError):
            OutputFolder(late, "other", overwrite=True, files=()).write_summary({})
        assert contents(late).items() >= (mine | added).items()
    print(name, sum(status < 0 for status in statuses), "kills landed")
    assert min(statuses) < 0 and max(statuses) <= 0
    assert kill((*command, folder)) == 0
    assert contents(folder).keys() == ours | mine.keys() and contents(folder).items() >= mine.items()
