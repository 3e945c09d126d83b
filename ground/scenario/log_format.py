"""The scenario's `[log]` table: a user's own files, column names, units and conventions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, Final, Literal

from flightsw.checks import within
from ground.data.errors import unknown
from ground.files import column_key
from ground.files.units import size_among

NANOSECONDS_IN: Final = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "min": 6 * 10**10, "h": 36 * 10**11}
NANOSECONDS_IN["day"] = 24 * NANOSECONDS_IN["h"]
NANOSECONDS_IN["week"] = 7 * NANOSECONDS_IN["day"]
ORIGINS: Final = ("epoch", "unix", "gps", "mjd", "jd")


def unit_size(unit: str, units: Mapping[str, Any], key: str) -> Any:
    """Any usual spelling will do, such as "µT" or "dps"."""
    if (size := size_among(units, unit)) is None:
        raise unknown(key, unit, units)
    return size


def several(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()


@dataclass(frozen=True, kw_only=True)
class TimeFormat:
    """Numbers count `unit`s from `origin`: one of ORIGINS, or a date and time. `offset` s are added to every time.

    Several columns, such as days and milliseconds, are added up.
    """

    column: str | tuple[str, ...] | None = None
    unit: str | tuple[str, ...] | None = None
    origin: Any = "epoch"
    offset: float = 0.0
    day_first: bool | None = None

    def __post_init__(self) -> None:
        within(self, "offset", -4e9, 4e9)
        for unit in several(self.unit):
            unit_size(unit, NANOSECONDS_IN, "unit")
        if self.unit is not None and len(several(self.unit)) != max(len(several(self.column)), 1):
            raise ValueError("unit must name one unit for each column")
        if not isinstance(self.origin, date | datetime) and self.origin not in ORIGINS:
            raise unknown("origin", str(self.origin), ORIGINS)


@dataclass(frozen=True, kw_only=True)
class SensorFormat:
    """A reading is its `columns` times `scale`, in `unit`, and was taken `delay` s before the time of its row."""

    columns: tuple[str, ...] | None = None
    unit: str | None = None
    scale: float | tuple[float, ...] = 1.0
    reference_columns: tuple[str, str, str] | None = None
    reference_unit: str | None = None
    scalar_first: bool = False
    inverse: bool = False
    delay: float = 0.0
    files: str | tuple[str, ...] | None = None
    reference_files: str | tuple[str, ...] | None = None
    frame: Literal["inertial", "earth-fixed", "geodetic", "lvlh", "rtn"] | None = None
    time: TimeFormat | None = None
    spread: bool = False

    def __post_init__(self) -> None:
        within(self, "delay", -1e6, 1e6)
        if not all(self.scale if isinstance(self.scale, tuple) else (self.scale,)):
            raise ValueError("scale must not be 0")
        if not all(pattern.strip("./") for pattern in (*several(self.files), *several(self.reference_files))):
            raise ValueError('a pattern of files or reference_files must name some, as "gyro*.csv" does')
        values, references = ([column_key(c) for c in cs or ()] for cs in (self.columns, self.reference_columns))
        for names in (values, references) if self.reference_files else (values + references,):
            if len(set(names)) < len(names):
                raise ValueError("a column is named twice")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How the user's logs differ from our own format."""

    time: TimeFormat = field(default_factory=TimeFormat)
    sensors: dict[str, SensorFormat] = field(default_factory=dict)
    skip_bad_rows: bool = False
    xtce_file: str | None = None
