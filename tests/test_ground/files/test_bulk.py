"""Whatever Polars reads in blocks, it reads as the reader of single rows does."""

import numpy as np
import pytest

from ground import InputError, load_scenario
from ground.files import delimited, text
from ground.logs.reader import read_logs

ODD_CELLS = ["", " ", "NaN", "N/A", "1e400", "-inf", "1_0", "0x1p3", " 2.5 ", "+.5", "1.5D-3", '"7"', "2 deg/s", "x"]
ODD_LINES = ["", "# note,1,2,3,4", "9,1,2", "9,1,2,3,4,5", ",,,,", "t,gyro_x,gyro_y,gyro_z,note", '9,1,2,3,"open']


def log_text(random, dated):
    rows = [[f"{t / 8}", *map(repr, random.normal(size=3).tolist()), "ok"] for t in range(1, 900)]
    for row in rows if dated else ():
        row[0] = f"{np.datetime64('2024-02-28T23:59:00') + np.timedelta64(round(float(row[0]) * 1000), 'ms')}Z"
    for _ in range(random.integers(3)):
        rows[random.integers(300, 899)][random.integers(5)] = random.choice(ODD_CELLS)
    for _ in range(random.integers(2)):
        rows.insert(random.integers(300, 899), [random.choice(ODD_LINES)])
    return "t,gyro_x,gyro_y,gyro_z,note\n" + "\n".join(map(",".join, rows)) + "\n" * random.integers(2)


def outcome(path, scenario):
    try:
        log = read_logs([path], scenario)
    except InputError as error:
        return str(error)
    return log.channels["gyro"].time_ns.tolist(), log.channels["gyro"].values.tolist(), log.findings


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("dated", [False, True])
def test_blocks_and_rows_agree_on_values_notes_and_refusals(dated, skip, tmp_path, monkeypatch):
    scenario = load_scenario("trmm", {"log.skip_bad_rows": skip, "epoch": "2024-02-28T23:00:00Z"})
    path, blocks, plain_columns = tmp_path / "log.csv", [], delimited.plain_columns
    for name, value in {"_CELLS_AT_FIRST": 10, "MAX_PREAMBLE": 10}.items():
        monkeypatch.setattr(delimited, name, value)
    monkeypatch.setattr(text, "_FIRST_BLOCKS", (100,))
    monkeypatch.setattr(text, "_BLOCK", 3000)
    for seed in range(40):
        path.write_text(log_text(np.random.default_rng(seed), dated))
        with monkeypatch.context() as slowly:
            slowly.setattr(delimited, "plain_columns", lambda *_: None)
            slowly.setattr("ground.logs.times.plain_dates_ns", lambda _: None)
            by_rows = outcome(path, scenario)
        monkeypatch.setattr(delimited, "plain_columns", lambda *a: blocks.append(plain_columns(*a)) or blocks[-1])
        assert outcome(path, scenario) == by_rows
    assert sum(map(bool, blocks)) > 200 and None in blocks
