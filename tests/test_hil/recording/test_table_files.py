"""Parquet holds what CSV does, as another library reads it."""

import importlib.util
import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import flightsw
from ground import InputError, RunError, load_scenario
from ground.logs.ephemeris import attitude_ephemeris
from hil.flying.runner import Route, RunFailed, fly, make_world
from hil.recording import table_files
from hil.recording.outputs import OutputFolder
from hil.recording.recorder import Recorder

PARQUET = {"output.tables": "parquet"}


def assert_same(csv, parquet, stem):
    found = pl.read_parquet(parquet / f"{stem}.parquet")
    assert_frame_equal(
        found.drop("time_ns"), pl.read_csv(csv / f"{stem}.csv", infer_schema=False).cast(pl.Float64), check_exact=True
    )
    np.testing.assert_array_equal(found["time_ns"], np.rint(found["t"].to_numpy() * 1e9))


@pytest.mark.parametrize(("name", "settings"), [("spinner", {}), ("trmm", {"duration": 5000})])
def test_parquet_has_the_same_cells_and_its_log_flies_again(tmp_path, monkeypatch, name, settings):
    monkeypatch.setattr(table_files, "_ROWS_IN_A_GROUP", 1000)
    csv, parquet = tmp_path / "csv", tmp_path / "parquet"
    flightsw.run(load_scenario(name, settings), out=csv)
    flightsw.run(load_scenario(name, settings | PARQUET), out=parquet)
    assert not list(parquet.glob("*.csv"))
    for stem in ("estimates", "truth", "sensors"):
        assert_same(csv, parquet, stem)
    for column in ("t", "time_ns"):
        scenario = load_scenario(name, settings | {"log.time.column": column})
        flightsw.estimate(scenario, parquet / "sensors.parquet", out=tmp_path / column)
        assert (tmp_path / column / "estimates.csv").read_bytes() == (csv / "estimates.csv").read_bytes()
    first, second = ([line for line in attitude_ephemeris(out) if "CREATION" not in line] for out in (csv, parquet))
    assert first == second


def test_an_interrupted_run_leaves_readable_tables(tmp_path):
    class Stopper:
        def add(self, batch):
            raise KeyboardInterrupt

    scenario = load_scenario("trmm", PARQUET)
    with pytest.raises(RunFailed) as failure:
        fly(scenario, make_world, Route(), [Stopper()], Recorder(OutputFolder(tmp_path, "work"), scenario, True))
    assert len(pl.read_parquet(tmp_path / "estimates.parquet")) == failure.value.summary["estimates"] > 0


def test_a_run_whose_last_rows_cannot_be_written_has_failed(tmp_path, monkeypatch):
    def full(self):
        raise RunError("no space left")

    monkeypatch.setattr(table_files.ParquetFile, "finish", full)
    with pytest.raises(RunError, match="no space left"):
        flightsw.run(load_scenario("spinner", PARQUET), out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"


def test_a_missing_library_is_named_before_anything_is_written(tmp_path, monkeypatch):
    scenario, find = load_scenario("spinner", PARQUET), importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "pyarrow" else find(name, *rest)
    )
    with pytest.raises(InputError, match="pip install pyarrow"):
        flightsw.run(scenario, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
