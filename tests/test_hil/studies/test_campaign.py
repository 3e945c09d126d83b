import contextlib
import csv
import json
import multiprocessing
import shlex
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from helpers import COMMAND, PATIENCE, ROOT, environment, flightsw, flightsw_json
from scipy import stats
from scipy.stats import chi2

import hil
from ground import InputError, RunError, load_scenario
from ground.scenario import vary
from hil.recording.outputs import digest_of
from hil.studies.campaign import pool
from hil.studies.campaign.cluster import run_on_cluster
from hil.studies.campaign.execute import compile_flight_code, run_campaign
from hil.studies.campaign.journal import JOURNAL, Journal
from hil.studies.campaign.plan import Plan
from hil.studies.campaign.pool import run_locally
from hil.studies.campaign.results import describe
from hil.studies.campaign.run import fly_job
from hil.studies.campaign.statistics import nees_bounds
from hil.studies.sweeps import parse_sweep

RUNS = 8
SETTINGS = {"duration": 30, "score.start": 10, "dispersions.truth.angle_sigma.relative": 0.01}
ARGUMENTS = ["lst", *(word for key, value in SETTINGS.items() for word in ("--set", f"{key}={value}"))]


def in_this_process(jobs):
    return (fly_job(job) for job in jobs)


def campaign(runs, execute=in_this_process, settings=None, sweeps=(), advance=lambda count: None, journal=None):
    plan = Plan(load_scenario("lst", SETTINGS | (settings or {})), runs, sweeps)
    compile_flight_code(plan)
    return run_campaign(plan, execute, ARGUMENTS, advance, journal)


@pytest.fixture(scope="module")
def reference():
    return campaign(RUNS)


def test_statistics_are_those_of_the_single_runs(reference):
    scenario = load_scenario("lst", SETTINGS)
    runs = [hil.run(vary(scenario, seed=seed)) for seed in range(RUNS)]
    errors, (point,) = [run.summary["errors"]["angle"]["rms"] for run in runs], reference.summary["points"]
    assert point["errors"]["angle"]["rms"]["p95"] == np.percentile(errors, 95)
    assert [run["seed"] for run in point["worst_seeds"]] == np.argsort(errors)[::-1][:5].tolist()
    assert point["nees"]["mean"] == pytest.approx(np.mean([run.summary["nees"]["mean"] for run in runs]))
    freedom = RUNS * runs[0].summary["nees"]["states"]
    assert point["nees"]["bounds"] == pytest.approx(np.array(stats.chi2.interval(0.95, freedom)) / RUNS)
    (past,) = reference.histories
    rows = np.searchsorted(runs[0].errors["t"], past.t)
    assert past.nees == pytest.approx(np.mean([run.errors["nees"][rows] for run in runs], axis=0), rel=1e-6)
    assert 128 <= len(past.t) <= 256


def test_the_nees_tells_an_honest_filter_from_one_that_trusts_its_sensor_too_much(reference):
    assert reference.summary["points"][0]["nees"]["verdict"] == "consistent"
    surprised = campaign(5, settings={"truth.torque_noise_arcsec": 0.1}).summary
    assert surprised["points"][0]["nees"]["verdict"] == "optimistic"


@pytest.mark.parametrize("workers", [1, 3])
def test_results_are_the_same_for_any_number_of_workers(reference, workers):
    results = campaign(RUNS, partial(run_locally, count=workers))
    assert (results.summary, results.table()) == (reference.summary, reference.table())


def test_a_killed_worker_costs_nothing(reference):
    before, killed = set(multiprocessing.active_children()), []

    def kill_one(count):
        if not killed:
            killed.append(next(iter(set(multiprocessing.active_children()) - before)))
            killed[0].kill()

    assert campaign(RUNS, partial(run_locally, count=2), advance=kill_one).summary == reference.summary
    assert killed[0].exitcode == -signal.SIGKILL


@pytest.mark.skipif(sys.platform != "linux", reason="only a forked worker inherits the patch")
def test_a_run_that_kills_every_worker_fails_alone(monkeypatch):
    monkeypatch.setattr(
        pool, "fly_job", lambda job: signal.raise_signal(signal.SIGKILL) if job.seed == 2 else fly_job(job)
    )
    summary = campaign(5, partial(run_locally, count=2)).summary
    assert summary["completed"] == 4
    assert [(run["seed"], "died" in run["failure"]) for run in summary["points"][0]["failures"]] == [(2, True)]


def test_a_failed_run_does_not_end_the_campaign():
    scenario = load_scenario("lst", SETTINGS)
    settings = {"dispersions": {"sensors.angle.noise": {"choices": [1e-7, -1]}}}

    def is_valid(seed):
        with contextlib.suppress(InputError):
            return vary(scenario, settings, seed=seed)

    first = next(filter(is_valid, range(RUNS)))
    results = campaign(RUNS, settings=settings | {"seed": first})
    failures = results.summary["points"][0]["failures"]
    assert (
        [run["seed"] for run in failures] == [seed for seed in range(first, first + RUNS) if not is_valid(seed)] != []
    )
    assert results.summary["completed"] == RUNS - len(failures)
    assert "noise must be above 0" in describe(results.summary)


def test_a_journal_gives_back_its_runs_even_with_a_torn_end(reference, tmp_path):
    with contextlib.closing(Journal(tmp_path, "work")) as journal:
        campaign(4, journal=journal)
    (tmp_path / JOURNAL).write_bytes((tmp_path / JOURNAL).read_bytes()[:-20])
    flown = []
    with contextlib.closing(Journal(tmp_path, "work")) as journal:
        results = campaign(RUNS, lambda jobs: (flown.append(job.seed) or fly_job(job) for job in jobs), journal=journal)
    assert flown == list(range(3, RUNS))
    assert (results.summary, results.table()) == (reference.summary, reference.table())
    with pytest.raises(InputError, match="another campaign"):
        Journal(tmp_path, "other work")


@pytest.mark.parametrize(
    ("text", "values"),
    [("a=1,2.5", [1, 2.5]), ("a=ekf, two-stage", ["ekf", "two-stage"]), ("a=[1,2],[3,4]", [[1, 2], [3, 4]])],
)
def test_sweeps_are_parsed(text, values):
    assert parse_sweep(text) == ("a", values)


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        (["duration"], "takes KEY=VALUE"),
        (["seed=1,2"], "swept by --runs"),
        (["duration=5", "duration=6"], "swept twice"),
        (["duration=5,-1"], "duration must be above 0"),
    ],
)
def test_bad_sweeps_are_refused_before_any_run(sweeps, message):
    with pytest.raises(InputError, match=message):
        Plan(load_scenario("lst"), 2, [parse_sweep(sweep) for sweep in sweeps])


@pytest.mark.thorough
def test_the_command_is_interrupted_and_resumes_and_its_worst_seed_repeats(tmp_path):
    arguments = ["montecarlo", *ARGUMENTS, "--sweep", "tasks.control.cancel=true,false", "--out", str(tmp_path)]
    command, journal = [*COMMAND, *arguments, "--runs", "100000", "--json"], tmp_path / JOURNAL
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        deadline = time.monotonic() + PATIENCE
        while process.poll() is None and time.monotonic() < deadline:
            if journal.exists() and journal.read_bytes().count(b"\n") > 2:
                break
            time.sleep(0.01)
        process.terminate()
        out, err = process.communicate(timeout=PATIENCE)
    assert (process.returncode, json.loads(out)["status"]) == (1, "interrupted")
    assert b"resumes" in err
    resumed = flightsw(*arguments, "--runs", RUNS, "--json")
    assert "Resuming" in resumed.stderr
    summary = json.loads(resumed.stdout)
    assert summary["points"] == campaign(RUNS, sweeps=[("tasks.control.cancel", [True, False])]).summary["points"]
    assert len(list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))) == 2 * RUNS
    assert "chi-square bounds" in (tmp_path / "montecarlo.svg").read_text()
    worst = summary["points"][1]["worst_seeds"][0]
    assert flightsw_json(*shlex.split(worst["command"])[1:])["errors"]["angle"]["rms"] == worst["rms"]


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(reference):
    distributed = pytest.importorskip("distributed")
    # The scheduler alone, on loopback. The workers are processes of ours, with no nanny to bring one back.
    options = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(**options) as cluster, contextlib.ExitStack() as stack:
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
        ]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, env=environment(), stderr=subprocess.DEVNULL) for _ in range(2)]
        for worker in workers:
            stack.enter_context(worker)
            stack.callback(worker.kill)
        cluster.wait_for_workers(2, timeout=PATIENCE)
        results = campaign(
            RUNS, partial(run_on_cluster, address=address, timeout=60), advance=lambda _: workers[0].kill()
        )
        assert workers[0].wait(PATIENCE) == -signal.SIGKILL
    assert (results.summary, results.table()) == (reference.summary, reference.table())
    with pytest.raises(RunError, match="no Dask scheduler answers"):
        next(run_on_cluster([], address, 0.2))


def test_a_swept_value_is_never_a_formula_and_a_negative_number_stays_a_number():
    sweeps = [("description", ["=1+1", "-x", 'a,"b"']), ("truth.disturbance_constant", [-1e-7])]
    rows = list(csv.DictReader(campaign(1, sweeps=sweeps).table().splitlines()))
    assert [row["description"] for row in rows] == ["'=1+1", "'-x", 'a,"b"']
    assert float(rows[0]["truth.disturbance_constant"]) == -1e-7


@pytest.mark.parametrize("place", ["beside", "elsewhere"])
def test_an_edit_to_what_a_plug_in_imports_makes_it_another_campaign(tmp_path, monkeypatch, place):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "beside").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (plugin := tmp_path / "beside/mine.py").write_text(
        "from flightsw import plugin as p\nfrom my_gains import GAIN\n"
        "@p.controller()\ndef mine(bus, state, settings):\n"
        "    p.actuate(bus, state, settings, GAIN * bus.pointing.angle)\n    return p.OK\n"
    )
    digests = []
    for gain in (-1.0, -1.0, -2.0):
        (tmp_path / place / "my_gains.py").write_text(f"GAIN = {gain}")
        digests.append(digest_of(*Plan(load_scenario("lst", plugins=[plugin]), 1).inputs()))
        del sys.modules["my_gains"]
    assert digests[0] == digests[1] != digests[2]


def test_workers_may_be_spawned_and_their_pipes_of_another_class_as_on_windows(reference, monkeypatch):
    def pipe(original=multiprocessing.Pipe):
        ours, theirs = original()
        methods = ("fileno", "send", "recv", "close")
        return type("PipeConnection", (), {name: getattr(ours, name) for name in methods})(), theirs

    monkeypatch.setattr(multiprocessing, "Pipe", pipe)
    monkeypatch.setattr(pool, "_FORKS", False)
    assert campaign(RUNS, partial(run_locally, count=1)).summary == reference.summary


def test_the_manuals_cluster_listens_on_loopback_alone():
    lines = [line for line in (ROOT / "docs/monte-carlo.md").read_text().splitlines() if line.startswith("dask ")]
    assert len(lines) == 2
    assert all("--host 127.0.0.1 " in line and "--dashboard-address 127.0.0.1:" in line for line in lines)


def test_the_bounds_on_nees_are_scipys():
    freedom = np.array([*range(40), 600, 6e5, np.nan])
    np.testing.assert_allclose(nees_bounds(freedom, 2), chi2.ppf([[0.025], [0.975]], freedom) / 2, rtol=1e-9)
