"""Simulated logs under other names, units, axes, conventions and forms, for `init` to see through.

python tests/disguises.py FIRST LAST tries those seeds.
"""

import gzip
import json
import sys
import tempfile
import zipfile
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from fault_cases import Flight
from helpers import DEGREE, attitudes

import hil
from ground import InputError, load_scenario
from ground.data.errors import RunError
from ground.survey.scenario import survey

START = datetime(2024, 5, 17, 23, 50, tzinfo=UTC)
NAMES = {
    "gyro": ["gyro", "Rate", "omega_b", "IMU angular velocity", "GYR", "w", "ch7"],
    "mag": ["mag", "Magnetometer", "B_body", "MTM1", "magField"],
    "sun": ["sun", "Sun vector", "FSS", "sunVec"],
    "st": ["st", "Quaternion", "q", "ATT_Q", "StarTracker"],
}
UNITS = {
    "gyro": {"rad/s": 1, "deg/s": DEGREE, "dps": DEGREE, "°/sec": DEGREE, "mrad/s": 1e-3, "deg/hr": DEGREE / 3600},
    "mag": {"nT": 1, "µT": 1e3, "microtesla": 1e3, "gauss": 1e5, "mG": 100, "T": 1e9},
}
TIMES = [
    ("t", lambda t: t),
    ("Time (ms)", lambda t: round(1000 * t)),
    ("millis", lambda t: round(1000 * t)),
    ("OBT", lambda t: START.timestamp() + t),
    ("timestamp", lambda t: round(1e6 * (START.timestamp() + t))),
    ("UTC", lambda t: (START + timedelta(seconds=t)).isoformat()),
    ("Time", lambda t: f"{START + timedelta(seconds=t):%d/%m/%Y %H:%M:%S}"),
]
# RMS over the last half. With the true scenarios these flights give about 0.002 and 0.1 deg.
LIMITS = {"tracker": 0.01 * DEGREE, "mems": 0.4 * DEGREE}


def _columns(flight, pick):
    """For each sensor: its name, its columns' marks, its values, and a unit for the header or the cells."""
    readings = flight.readings | {"sun_ref": np.tile([1.0, 0, 0], (len(flight.t), 1))}
    if pick([True, False]):
        readings["gyro"] = flight.rate(flight.t) + flight.gyro_error
    turned = pick([None, None, *(name for name in ("gyro", "mag", "sun") if name in readings)])
    names = {key: pick(options) for key, options in NAMES.items()}
    for key, values in readings.items():
        sensor, _, reference = key.partition("_")
        name, marks, unit = (
            names[sensor] + bool(reference) * pick(["_ref", " model", "_ECI"]),
            pick(["xyz", "XYZ", "123"]),
            "",
        )
        if key == turned:
            values = values[:, flight.random.permutation(3)] * flight.random.choice([1, -1], 3)
        if sensor in UNITS:
            unit = pick(list(UNITS[sensor]))
            values, unit = values / UNITS[sensor][unit], pick([unit, unit, ""])
        if key == "st":
            marks, order = pick([("xyzw", 0), ("wxyz", 1), ("0123", 1), ("0123", 0), ("1234", 0), ("1234", 1)])
            values = np.roll(values * pick([1, (-1, -1, -1, 1)]), order, axis=1)
        yield name, marks, values, unit
    yield pick(["RW speed", "wheel_rate", "torque_cmd"]), "xyz", flight.noise(300), pick(["rpm", ""])


def _csv(rows, delimiter):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def disguise(seed, folder):
    """Writes the logs, and returns the flight."""
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    flight = Flight(pick(["mems", "tracker"]), random)
    (time, stamp), form = pick(TIMES), pick(["csv", "gzip", "a file each", "zip", "name and value", "json"])
    stamps, joint, in_cells, tables = [stamp(t) for t in flight.t.tolist()], pick(["_", " ", "."]), pick([0, 0, 1]), {}
    for name, marks, values, unit in _columns(flight, pick):
        ending = pick([f" ({unit})", f" [{unit}]", f"_{unit}"]) * bool(unit and not in_cells)
        start = "" if form in ("a file each", "zip") and not marks.isdigit() else name + joint
        cells = [
            ["" if v != v else f"{v:.9g}" + f" {unit}" * bool(unit and in_cells) for v in c] for c in values.T.tolist()
        ]
        tables[name] = {start + mark + ending: column for mark, column in zip(marks, cells, strict=True)}
    every = [item for table in tables.values() for item in table.items()]
    every, delimiter = dict(every[i] for i in random.permutation(len(every))), pick([",", ";", "\t"])

    def wide(table):
        return _csv([[time, *table], *zip(stamps, *table.values(), strict=True)], delimiter)

    if form == "csv":
        (folder / "pass.csv").write_text("Exported telemetry\n\n" + wide(every))
    elif form == "gzip":
        (folder / "pass.csv.gz").write_bytes(gzip.compress(wide(every).encode(), 1))
    elif form == "a file each":
        for name, table in tables.items():
            (folder / f"{name}.csv").write_text(wide(table))
    elif form == "zip":
        with zipfile.ZipFile(folder / "pass.zip", "w") as archive:
            for name, table in tables.items():
                archive.writestr(f"pass/{name}.csv", wide(table))
    elif form == "name and value":
        rows = ((t, name, cell) for name, cells in every.items() for t, cell in zip(stamps, cells, strict=True) if cell)
        (folder / "pass.csv").write_text(_csv([(time, "parameter", "value"), *rows], delimiter))
    else:
        records = ({time: t} | {name: c[i] for name, c in every.items() if c[i]} for i, t in enumerate(stamps))
        (folder / "pass.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return flight


def outcome(seed, folder):
    """recovered; declined, if `init` said what it could not know; caught by the verdict; or wrong."""
    (logs := folder / "logs").mkdir()
    flight = disguise(seed, logs)
    try:
        draft = survey([logs])
    except InputError:
        return "declined"
    (folder / "mine.toml").write_text(draft.text())
    try:
        result = hil.estimate(load_scenario(folder / "mine.toml"), [logs])
    except (InputError, RunError):
        result = None
    if result:
        rows = np.flatnonzero((result.estimates["t"] > flight.t[-1] / 2) & (result.estimates["t"] <= flight.t[-1]))
        truth = flight.body[np.rint(result.estimates["t"][rows]).astype(int)]
        errors = (attitudes(result.estimates)[rows].inv() * truth).magnitude()
        if len(rows) > 100 and np.sqrt(np.mean(errors**2)) < LIMITS[flight.suite]:
            return "recovered"
    if any(remark == "needed" for remark, _ in draft.remarks):
        return "declined"
    return "wrong" if result and result.summary.get("verdict", {"level": "good"})["level"] == "good" else "caught"


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        with tempfile.TemporaryDirectory() as folder:
            outcomes[found := outcome(seed, Path(folder))] += 1
        if found != "recovered":
            print(seed, found, flush=True)
    print(dict(outcomes))
