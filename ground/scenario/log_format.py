"""The scenario's `[log]` table: a user's own column names, units and conventions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, Final

from flightsw.checks import within
from ground.data.errors import unknown
from ground.files import column_key

NANOSECONDS_IN: Final = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "min": 6 * 10**10, "h": 36 * 10**11}
NANOSECONDS_IN["day"] = 24 * NANOSECONDS_IN["h"]
ORIGINS: Final = ("epoch", "unix", "gps", "mjd", "jd")


def unit_size(unit: str, units: Mapping[str, Any], key: str) -> Any:
    """Units match as column names do, so "µT" and "°/s" will do."""
    for name, size in units.items():
        if column_key(name) == column_key(unit):
            return size
    raise unknown(key, unit, units)


@dataclass(frozen=True, kw_only=True)
class TimeFormat:
    """Numbers count `unit`s from `origin`: one of ORIGINS, or a date and time. `offset` s are added to every time."""

    column: str | None = None
    unit: str | None = None
    origin: Any = "epoch"
    offset: float = 0.0

    def __post_init__(self) -> None:
        within(self, "offset", -4e9, 4e9)
        if self.unit is not None:
            unit_size(self.unit, NANOSECONDS_IN, "unit")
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

    def __post_init__(self) -> None:
        within(self, "delay", -1e6, 1e6)
        if not all(self.scale if isinstance(self.scale, tuple) else (self.scale,)):
            raise ValueError("scale must not be 0")
        names = [column_key(name) for name in (*(self.columns or ()), *(self.reference_columns or ()))]
        if len(set(names)) < len(names):
            raise ValueError("a column is named twice")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How the user's logs differ from our own format."""

    time: TimeFormat = field(default_factory=TimeFormat)
    sensors: dict[str, SensorFormat] = field(default_factory=dict)
