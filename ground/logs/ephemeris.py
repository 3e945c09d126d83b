"""A folder of results as a CCSDS attitude ephemeris message."""

import itertools
import json
import tomllib
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.tables import QUATERNION
from ground.files import aem, numbers, read_table, read_text
from ground.files.unpack import find_tables
from ground.logs.dates import unix_ns
from ground.logs.leap_seconds import midnights
from ground.logs.times import TimeParser
from ground.scenario.log_format import TimeFormat


def _utc(time_ns: Array, epoch: datetime, leaps_ns: list[int]) -> list[str]:
    """`leaps_ns` are the midnights whose leap seconds the times count."""
    leaping = np.zeros(len(time_ns), bool)
    for midnight_ns in leaps_ns:
        leaping |= (time_ns >= midnight_ns) & (time_ns < midnight_ns + NANOSECONDS)
        time_ns = time_ns - NANOSECONDS * (time_ns >= midnight_ns)
    texts = np.datetime_as_string((time_ns + unix_ns(epoch)).astype("datetime64[ns]"))
    return [f"{text[:17]}60{text[19:]}" if leap else str(text) for text, leap in zip(texts, leaping, strict=True)]


def attitude_ephemeris(folder: Path) -> Iterator[str]:
    """Its lines. A gap over `flight.max_gap` starts another segment, so that no reader interpolates across it."""
    try:
        scenario = tomllib.loads(read_text(folder / "scenario.toml"))
        name, epoch, max_gap = scenario["name"], scenario["epoch"], scenario["flight"]["max_gap"]
        leaps = json.loads(read_text(folder / "summary.json")).get("leap_seconds", ())
    except (KeyError, ValueError) as error:
        raise InputError(f"{folder} does not hold the results of a run: {error}") from error
    parsers = {"t": TimeParser(TimeFormat(), NANOSECONDS, epoch), **dict.fromkeys(QUATERNION, numbers)}
    path = folder / f"estimates.{scenario.get('output', {}).get('tables', 'csv')}"
    columns = read_table(find_tables([path], [])[0], parsers).columns  # type: ignore[arg-type]
    if len(columns) < len(parsers) or not len(columns["t"]):
        raise InputError(f"{path} has no three-axis attitudes")
    q = np.column_stack([columns[axis] for axis in QUATERNION])
    known = np.isfinite(q).all(axis=1)
    time_ns, counted = columns["t"][known, 0], [at for day, at in midnights(epoch) if str(day) in leaps]
    rows = list(zip(_utc(time_ns, epoch, counted), q[known].tolist(), strict=True))
    cuts = [0, *(np.flatnonzero(np.diff(time_ns) > max_gap * NANOSECONDS) + 1), len(rows)]
    segments = [rows[start:stop] for start, stop in itertools.pairwise(cuts)]
    return aem.message(" ".join(name.split()), f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}", segments)
