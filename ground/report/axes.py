"""The axes of a chart: ranges, round ticks, and units that suit the values."""

import math
from dataclasses import dataclass

import numpy as np

from flightsw.records import Array
from ground.data.units import angle_unit, time_unit

_DEGREE = math.radians(1)
_LONG_TIMES = ((86_400.0, "days", 4), (3600.0, "h", 4), (60.0, "min", 60), (1.0, "s", 0))


@dataclass(frozen=True)
class Axis:
    """`low` and `high` are in SI units. Ticks count units of `size` from `zero`."""

    low: float
    high: float
    label: str
    size: float = 1.0
    zero: float = 0.0
    logarithmic: bool = False
    names: tuple[str, ...] = ()
    """For the values 0, 1, 2 and so on, in place of numbers."""

    def share(self, values: Array) -> Array:
        """From 0 at `low` to 1 at `high`, and held there."""
        values = np.clip(values, min(self.low, self.high), max(self.low, self.high))
        if self.logarithmic:
            return np.asarray(np.log(values / self.low) / math.log(self.high / self.low))
        return np.asarray((values - self.low) / (self.high - self.low))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.names:
            return list(enumerate(self.names))
        low, high = (self.low - self.zero) / self.size, (self.high - self.zero) / self.size
        if self.logarithmic:
            first, last = math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9)
            values = [10.0**power for power in range(first, last + 1, 1 + (last - first) // most)]
        else:
            power = 10.0 ** math.floor(math.log10((high - low) / most))
            step = next(power * times for times in (1, 2, 5, 10, 20) if (high - low) / (power * times) <= most)
            values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        return [(value * self.size + self.zero, f"{value:.6g}".replace("-", "\u2212")) for value in values]


def readable_unit(unit: str, typical: float) -> tuple[float, str]:
    """The size and name of the unit in which to show values of an SI `unit` that are about this large."""
    if unit == "s":
        return time_unit(typical)
    if unit == "rad/s" and 0.01 * _DEGREE / 3600 < typical < 0.05 * _DEGREE:
        return _DEGREE / 3600, "deg/h"
    if unit == "rad" or unit.startswith("rad/"):
        size, name = angle_unit(typical)
        return size, name + unit.removeprefix("rad").replace("^2", "\u00b2")
    power = 3 * math.floor(math.log10(typical) / 3) if typical > 0 and not 1e-2 < typical < 1e5 else 0
    return 10.0**power, f"1e{power} {unit}".strip() if power else unit


def value_axis(low: float, high: float, name: str, unit: str) -> Axis:
    low, high = (min(max(value, -1e100), 1e100) for value in (low, high))
    margin = max(0.08 * (high - low), 1e-4 * abs(high), 1e-100) if low or high else 1.0
    size, shown = readable_unit(unit, max(abs(low), abs(high), margin))
    return Axis(low - margin, high + margin, f"{name} ({shown})" if shown else name, size)


def log_axis(values: Array, name: str, unit: str, decades: int = 8) -> Axis:
    """Whole decades, up to so many, that reach up to the greatest value."""
    values = values[values > 0].clip(1e-100, 1e100) if (values > 0).any() else np.ones(1)
    size, shown = readable_unit(unit, float(np.median(values)))
    top = math.ceil(math.log10(values.max() / size))
    bottom = min(max(math.floor(math.log10(np.quantile(values, 0.02) / size)), top - decades), top - 1)
    return Axis(size * 10.0**bottom, size * 10.0**top, f"{name} ({shown})" if shown else name, size, logarithmic=True)


def time_axis(first: float, last: float) -> Axis:
    span = max(last - first, 1e-3)
    size, name = next((size, name) for size, name, least in _LONG_TIMES if span >= least * size)
    zero = math.floor(first) if first > 10 * span else 0
    return Axis(first, first + span, f"time{f' after t = {zero:,} s' if zero else ''} ({name})", size, zero)
