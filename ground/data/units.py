"""SI values in the units that people read."""

import math

_ANGLES = ((math.radians(1), "deg", 0.01), (math.radians(1) / 3600, "arcsec", 0.1), (math.radians(1) / 3.6e6, "mas", 0))
_TIMES = ((1.0, "s", 1), (1e-3, "ms", 1), (1e-6, "us", 1), (1e-9, "ns", 0))


def angle_unit(radians: float) -> tuple[float, str]:
    """The size in rad, and the name, of the unit that suits an angle of this size."""
    return next(((size, name) for size, name, least in _ANGLES if abs(radians) >= least * size), _ANGLES[0][:2])


def time_unit(seconds: float) -> tuple[float, str]:
    return next(((size, name) for size, name, least in _TIMES if abs(seconds) >= least * size), _TIMES[0][:2])


def format_angle(radians: float, like: float | None = None) -> str:
    size, name = angle_unit(radians if like is None else like)
    return f"{_three_figures(radians / size)} {name}"


def format_time(seconds: float) -> str:
    size, name = time_unit(seconds)
    return f"{_three_figures(seconds / size)} {name}"


def _three_figures(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
