"""One small log, in each form that telemetry comes in."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from ground.data.errors import InputError
from ground.files import unpack
from ground.logs.reader import read_logs

EPOCH = datetime(2020, 8, 16, 23, 59, 58)
SETTINGS = {"epoch": EPOCH.replace(tzinfo=UTC), "sensors.st": False}
GROUPS = ("gyro", "mag", "mag_ref")
NAMES = [f"{group}_{axis}" for group in GROUPS for axis in "xyz"]
VALUES = np.random.default_rng(4).normal(size=(4, 9)) * np.repeat([0.01, 2e4, 2e4], 3)
ROWS = [[t, *row] for t, row in enumerate(VALUES.tolist())]
RECORDS = [dict(zip(["t", *NAMES], row, strict=True)) for row in ROWS]


def csv(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows] if row)


CLEAN = csv(["t", *NAMES], ROWS)


def dated(header, pattern):
    return csv([header, *NAMES], [[f"{EPOCH + timedelta(seconds=t):{pattern}}", *row] for t, *row in ROWS])


def split(header=("Time", "X", "Y", "Z"), names=GROUPS):
    parts = ([[row[0], *row[1 + 3 * i : 4 + 3 * i]] for row in ROWS] for i in range(3))
    return {f"{name}.csv": csv(header, rows) for name, rows in zip(names, parts, strict=True)}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            (member := tarfile.TarInfo(f"./{name}")).size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return content.getvalue()


def workbook(sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def columnar(method, records):
    import polars

    getattr(polars.DataFrame(records), method)(content := io.BytesIO())
    return content.getvalue()


def nested(row):
    return {"t": row[0], "gyro": dict(zip("xyz", row[1:4], strict=True)), "mag": row[4:7], "mag_ref": xyz(row[7:])}


def xyz(values):
    return dict(zip("xyz", values, strict=True))


def with_units(row):
    fields = [f"{value / 1e3} µT" if abs(value) > 1e4 else f"{value}nT" for value in row[4:]]
    return [row[0], *(f"{value} °/s" for value in np.degrees(row[1:4])), *fields]


FORMS = {
    "units in cells": lambda: csv(["t", *NAMES], map(with_units, ROWS)),
    "a file each": split,
    "a file each, with no headers": lambda: split(header=()),
    "name and value": lambda: csv(
        ["time", "parameter", "value"], [[r["t"], name, r[name]] for name in NAMES for r in RECORDS]
    ),
    "name, value and unit": lambda: csv(
        ["Mnemonic", "Timestamp", "Raw value", "Eng value", "Unit"],
        [
            [n, r["t"], 7, r[n] * 1e3, "mrad/s"] if "gyro" in n else [n, r["t"], 7, r[n], "nT"]
            for r in RECORDS
            for n in NAMES
        ],
    ),
    "sensor and axes": lambda: csv(
        ["t", "sensor", "x", "y", "z"],
        [[r[0], n, *r[1 + 3 * i : 4 + 3 * i]] for r in ROWS for i, n in enumerate(GROUPS)],
    ),
    "date and time": lambda: dated("Date,Time", "%Y-%m-%d,%H:%M:%S"),
    "day first, and time": lambda: dated("date,time (UTC)", "%d.%m.%Y,%H:%M:%S.%f"),
    "day first": lambda: dated("time", "%d/%m/%Y %H:%M:%S"),
    "month first": lambda: dated("time", "%m/%d/%Y %I:%M:%S %p"),
    "month's name": lambda: dated("DateTime", "%d-%b-%Y %H:%M:%S"),
    "month's name first": lambda: dated("time", '"%a, %B %d, %Y @ %H:%M:%S"'),
    "under a table": lambda: "Satellite,Date,Time\nDEMO,2020-08-16,23:59\n\n" + CLEAN,
    "under a table of biases": lambda: "gyro_x,gyro_y,gyro_z\n1,2,3\n" + CLEAN,
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zip": lambda: zipped({"README.md": "t gyro_x\nis the rate", "__MACOSX/._gyro.csv": "\0\5", **split()}),
    "tar": lambda: tarred(split()),
    "Excel": lambda: workbook(
        {"Log": [["Pass 4"], [], ["time", *NAMES], *([EPOCH + timedelta(seconds=t), *row] for t, *row in ROWS)]}
    ),
    "a sheet each": lambda: workbook(
        {"Notes": [["none"]]}
        | {name[:-4]: [line.split(",") for line in text.split()] for name, text in split().items()}
    ),
    "Parquet": lambda: columnar("write_parquet", [r | {"t": EPOCH + timedelta(seconds=r["t"])} for r in RECORDS]),
    "nested Arrow": lambda: columnar("write_ipc", [nested(row) | {"t": timedelta(seconds=row[0])} for row in ROWS]),
    "JSON lines": lambda: "".join(json.dumps(record) + "\n" for record in RECORDS),
    "nested JSON": lambda: json.dumps([nested(row) for row in ROWS], indent=1),
    "a folder with other things": lambda: {
        "log.csv": CLEAN,
        "plot.bin": bytes(range(256)),
        "wheels.csv": "when,rpm\n1,2\n",
        "out/summary.json": "{}",
        "out/scenario.toml": "",
        "out/sensors.csv": "t,gyro_x,gyro_y,gyro_z\n9,9,9,9\n",
    },
}


@pytest.fixture
def read_form(tmp_path, scenario_with):
    def read_form(content, **settings):
        for name, part in content.items() if isinstance(content, dict) else [("", content)]:
            (path := tmp_path / "log" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(part.encode() if isinstance(part, str) else part)
        return read_logs([tmp_path / "log"], scenario_with(SETTINGS | settings))

    return read_form


def assert_clean(log):
    gyro, mag = log.channels["gyro"], log.channels["mag"]
    assert gyro.time_ns.tolist() == mag.time_ns.tolist() == [t * 10**9 for t in range(4)]
    # Converting a unit there and back, or a spreadsheet's 16 digits, cost the last bit or two.
    np.testing.assert_allclose(np.hstack([gyro.values, mag.values, mag.references]), VALUES, rtol=2e-15)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_readings(read_form, form):
    assert_clean(read_form(FORMS[form]()))


def test_standard_input(monkeypatch, scenario_with):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode()))))
    assert_clean(read_logs(["-"], scenario_with(SETTINGS)))


def test_patterns_tell_files_apart(read_form):
    files = split(("Time", "A", "B", "C"), ("rates 1", "tam", "igrf"))
    gyro = {"files": "Rates*.csv", "columns": list("ABC")}
    mag = {"files": "tam.*", "columns": list("ABC"), "reference_files": "igrf.csv", "reference_columns": list("ABC")}
    assert_clean(read_form(files, log={"sensors": {"gyro": gyro, "mag": mag}}))
    with pytest.raises(InputError, match=r"name them in log\.sensors\.mag\.files"):
        read_form(files, log={"sensors": {name: {"columns": list("ABC")} for name in ("gyro", "mag")}})


def test_a_file_with_no_header_has_numbered_columns(read_form):
    columns = [f"column_{i}" for i in range(2, 11)]
    mapping = {"gyro": {"columns": columns[:3]}, "mag": {"columns": columns[3:6], "reference_columns": columns[6:]}}
    assert_clean(read_form(csv((), ROWS), log={"sensors": mapping}))
    with pytest.raises(InputError, match="has no header: map its columns, which are called column_1"):
        read_form(csv((), ROWS))


def test_bad_rows_are_skipped_and_counted_only_when_asked(read_form):
    lines = CLEAN.splitlines(keepends=True)
    text = "".join([*lines[:2], "0.5,1,2\n", '0.6,"1\n', *lines[2:4], "2.5" + ",x" * 9 + "\n", *lines[4:]])
    with pytest.raises(InputError, match=r"line 3: the row has 3 cells.*--skip-bad-rows"):
        read_form(text)
    log = read_form(text, log={"skip_bad_rows": True})
    assert_clean(log)
    assert (log.findings["log"]["bad_rows"], log.findings["log"]["rows"]) == (3, 7)
    assert "line 3" in log.findings["notes"][0]


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda content: zipped({"a": content}), lambda c: gzip.compress(gzip.compress(c))]
)
def test_an_archive_that_expands_past_the_limit_is_refused_before_any_row(read_form, monkeypatch, pack):
    monkeypatch.setattr(unpack, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="too large: the limit is 100,000 bytes, once unpacked"):
        read_form(pack(b"t,gyro_x\nbad row" + b"\n" * 100_000))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CLEAN.encode())[:-9], "cannot read"),
        (zipped({"a.csv": CLEAN})[:-30], "cannot read"),
        (b"PAR1" + bytes(40), "cannot read"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot read the spreadsheet"),
        (bytes(range(256)), "name their XTCE file"),
        (FORMS["JSON lines"]()[:-20], "line 4: the row has 1 cell"),
        ({"notes.md": "none"}, "holds no logs"),
        ("t,gyro_x,gyro_y,gyro_z\n1,1 °/s,0,0\n2,1,0,0\n", "line 3: '1' in column gyro_x has no unit, unlike"),
        ("t,gyro_x,gyro_y,gyro_z\n1,1 µT,0,0\n", "is not a number in a unit that suits"),
        ("t,gyro_x,gyro_y,gyro_z\n1,0x1F,0,0\n", "is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read_form, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_form(content)
