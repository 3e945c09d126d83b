"""The commands as Python functions: the same options, the same results, and any table as a log."""

import inspect
import json
import os
import pickle
from html import unescape

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import flightsw as command
from helpers import python, read_csv
from PIL import Image
from scipy.spatial.transform import Rotation

import flightsw
import hil
from ground import InputError, RunError, load_scenario
from hil.api.arguments import Options, prepared
from hil.cli import flightsw as commands

TRMM = {"extends": "trmm", "duration": 300, "score": {"start": 100}}
LST = {"extends": "lst", "duration": 5, "score": {"start": 0}}
FUNCTIONS = sorted(set(flightsw.__all__) & set(commands.commands))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("flown")


@pytest.fixture(scope="module")
def flown(folder):
    return flightsw.run(TRMM, seed=4, out=folder)


def assert_same(first, second):
    assert list(first) == list(second) and len(first["t"])
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], name)


def test_the_door_is_shut_until_it_is_used():
    loaded = "print([name for name in ('hil', 'ground', 'numba') if name in sys.modules])"
    assert python(f"import sys, flightsw; {loaded}; flightsw.run; {loaded}") == "[]\n['hil', 'ground']"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_every_option_of_its_command(name):
    spelt = {"set": "settings", "plugin": "plugins", "source": "scenario"}
    flags = {option.opts[0].lstrip("-").replace("-", "_") for option in commands.commands[name].params} - {"json"}
    keywords = {*inspect.signature(getattr(flightsw, name)).parameters, *Options.__annotations__}
    assert {spelt.get(flag, flag) for flag in flags} <= keywords


def test_a_run_gives_what_the_command_writes(flown, tmp_path):
    words = ("--set", "duration=300", "--set", "score.start=100", "--seed", 4, "--link", "direct")
    command("run", "trmm", *words, "--out", tmp_path)
    assert_same(flown.estimates, read_csv(tmp_path / "estimates.csv"))
    assert flown.verdict == json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert isinstance(flown, hil.Result)


def test_a_result_as_frames_and_rotations(flown):
    assert_same(flown.to_pandas(), flown.estimates)
    assert_same(flown.to_polars("truth").to_dict(), flown.truth)
    apart = (flown.rotations().inv() * flown.rotations("truth")).magnitude()
    np.testing.assert_allclose(apart, flown.errors["attitude"], atol=1e-12)
    with pytest.raises(InputError, match="estimates"):
        flown.to_polars("estimate")
    with pytest.raises(InputError, match="no quaternion"):
        flightsw.run(LST).rotations()


def test_a_result_shows_itself_even_after_pickling(flown, folder, tmp_path):
    again = pickle.loads(pickle.dumps(flown))
    assert again.report() == (folder / "report.html").read_text()
    assert again.report() in unescape(again._repr_html_())
    assert repr(again).startswith("scenario with mekf: 301 frames")
    again.plot(tmp_path / "plot.png")
    assert len(Image.open(tmp_path / "plot.png").getcolors(1 << 20)) > 100
    with pytest.raises(InputError, match=r"\.png or \.svg"):
        again.plot(tmp_path / "plot.pdf")


def vectors(table, name):
    return np.column_stack([table[f"{name}_{axis}"] for axis in "xyz"])


def dated(table):
    times = pd.Timestamp("1995-03-21T02:14:00Z") + pd.to_timedelta(table["t"], "s")
    return pd.DataFrame(table).drop(columns="t").set_index(times.tz_convert("Asia/Tokyo"))


FORMS = {
    "pandas": pd.DataFrame,
    "pandas by date": dated,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "columns": dict,
    "records": lambda table: np.rec.fromarrays(list(table.values()), names=list(table)),
    "vectors": lambda table: {"t": table["t"], **{name: vectors(table, name) for name in ("gyro", "mag", "sun")}},
    "one for each": lambda table: [{"t": table["t"], name: vectors(table, name)} for name in ("gyro", "mag", "sun")],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_in_memory_gives_the_estimates_of_its_file(flown, folder, tmp_path, form):
    table = {name: column for name, column in read_csv(folder / "sensors.csv").items() if "_ref_" not in name}
    pl.DataFrame(table).fill_nan(None).write_csv(tmp_path / "log.csv")
    expected = flightsw.estimate(TRMM, tmp_path / "log.csv").estimates
    assert_same(flightsw.estimate(TRMM, FORMS[form](table)).estimates, expected)


def test_rotations_are_an_attitude_sensors_readings():
    scenario = {"sensors": {"star": {"kind": "attitude", "noise": 1e-4}}, "estimators": {"mekf": {}}}
    t = np.arange(30.0)
    turning = Rotation.from_rotvec([1, -2, 0.5]) * Rotation.from_rotvec(np.outer(t, [1e-3, 0, 0]))
    scenario["sensors"]["gyro"] = {"kind": "gyro", "noise": 1e-5}
    found = flightsw.estimate(scenario, {"t": t, "star": turning, "gyro": np.tile([1e-3, 0, 0], (30, 1))})
    assert (found.rotations()[-1].inv() * turning[-1]).magnitude() < 1e-5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: flightsw.run(3), "a scenario is"),
        (lambda: flightsw.run({"extends": "lst", "duratoin": 3}), "duration"),
        (lambda: flightsw.run(LST, sed=3), "seed"),
        (lambda: flightsw.run(LST, settings=["duration=3"]), "is a dict"),
        (lambda: flightsw.run(LST, speed=-1), "speed must be"),
        (lambda: flightsw.run(LST, link="udp", connect="udp://127.0.0.1:9"), "`link` or `connect`"),
        (lambda: flightsw.estimate(LST, []), "no logs"),
        (lambda: flightsw.estimate(LST, 3), "a log is"),
        (lambda: flightsw.estimate(LST, {"t": [0, 1], "angle": [0.0]}), "t has 2 rows, and angle has 1"),
        (lambda: flightsw.estimate(TRMM, {"t": [0, 1], "gyro": np.zeros((2, 4))}), "gyro has 4 values"),
        (lambda: flightsw.estimate(LST, {"t": [0, 1, 2], "angle": ["0", "x", "0"]}), "`skip_bad_rows=True`"),
        (lambda: flightsw.montecarlo(LST, 0), "runs must be"),
        (lambda: flightsw.montecarlo(LST, sweep={"duration": 3}), "a list of values"),
        (lambda: flightsw.export(LST, "cortex-m9"), "cortex-m7"),
    ],
)
def test_bad_input_is_refused_in_pythons_terms(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_folder_is_guarded_and_then_let_go(tmp_path):
    flightsw.run(LST, out=tmp_path)
    with pytest.raises(InputError, match="add `overwrite=True`"):
        flightsw.run(LST, seed=1, out=tmp_path)
    with pytest.raises(InputError, match="which is an input"):
        flightsw.run({"extends": tmp_path / "scenario.toml", "seed": 1}, out=tmp_path, overwrite=True)
    with pytest.raises(InputError, match="which is an input"):
        flightsw.run(load_scenario(tmp_path / "scenario.toml"), seed=1, out=tmp_path, overwrite=True)
    command("run", "lst", "--set", "duration=1", "--link", "direct", "--out", tmp_path, "--overwrite")


def test_a_call_under_way_keeps_its_folder_from_others_in_the_process(tmp_path):
    with prepared(LST, {"out": tmp_path}), pytest.raises(InputError, match="another thread"):
        flightsw.run(LST, out=tmp_path)


def test_strict_and_no_jit():
    with pytest.raises(RunError, match="`strict=True`, and the verdict is"):
        flightsw.run(TRMM, settings={"truth.sensors.mag.noise": 5000}, strict=True, no_jit=True)
    assert "FLIGHTSW_NO_JIT" not in os.environ


def test_a_run_resumes_from_its_checkpoint(flown, tmp_path):
    flightsw.run(TRMM, seed=4, settings={"duration": 150}, checkpoint=tmp_path / "saved")
    rest = flightsw.run(TRMM, seed=4, resume=tmp_path / "saved")
    assert_same(rest.estimates, {name: column[-150:] for name, column in flown.estimates.items()})


def test_a_comparison_has_each_run(tmp_path):
    compared = flightsw.compare(LST, out=tmp_path)
    assert_same(compared.results["kalman"].estimates, flightsw.run(LST, estimator="kalman").estimates)
    assert compared.to_polars()["estimator"].to_list() == ["two-stage", "kalman"]
    assert compared.verdict == {"level": "good", "good": 2, "caution": 0, "bad": 0}
    assert compared.report() == (tmp_path / "report.html").read_text()


def test_single_beside_double_precision():
    compared = flightsw.compare(TRMM, sweep={"flight.precision": ["double", "single"]})
    double, single = compared.to_polars().to_dicts()
    assert single["words"] < double["words"]
    assert 0 < single["difference_rms"] < 0.1 * double["error_rms"]


def test_a_swept_key_that_changes_how_logs_are_read(flown, folder):
    with pytest.warns(UserWarning, match="did not finish"):
        compared = flightsw.compare(TRMM, folder / "sensors.csv", sweep={"log.skip_bad_rows": [False, "perhaps"]})
    assert compared.verdict["level"] == "bad" and len(compared.results) == 1
    compared = flightsw.compare(TRMM, folder / "sensors.csv", sweep={"sensors.mag.noise": [50, 500]})
    assert compared.to_polars()["difference_rms"][1] > 0


def test_a_campaigns_rows_are_its_runs(tmp_path):
    campaign = flightsw.montecarlo(LST, 2, sweep={"duration": np.array([4, 5])}, workers=1, out=tmp_path)
    table = campaign.to_pandas()
    assert table[["duration", "seed"]].to_numpy().tolist() == [[4, 0], [4, 1], [5, 0], [5, 1]]
    assert table["angle_rms"][3] == flightsw.run(LST, seed=1).summary["errors"]["angle"]["rms"]
    assert campaign.report() == (tmp_path / "report.html").read_text()


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "table"), [("smooth", "estimates"), ("align", "residuals")])
def test_a_fit_to_a_data_frame_is_the_commands_fit_to_its_file(tmp_path, name, table):
    flightsw.run("alignment", settings={"duration": 60}, estimator="mekf", out=tmp_path / "flown")
    log = tmp_path / "flown/sensors.csv"
    command(name, "alignment", log, "--out", tmp_path)
    fitted = getattr(flightsw, name)("alignment", pd.read_csv(log, float_precision="round_trip"))
    assert_same(fitted.to_pandas(), read_csv(tmp_path / f"{table}.csv"))
    assert fitted.verdict == json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert len(fitted.rotations()) >= 3 and fitted.plot()._repr_png_().startswith(b"\x89PNG")
    assert pickle.loads(pickle.dumps(fitted)).report() == fitted.report()
