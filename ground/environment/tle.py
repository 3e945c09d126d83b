"""Two-line element sets. The sgp4 library reads whatever is in a field's columns, so they are checked here first."""

import re
from datetime import datetime
from typing import Any, Final

from ground.data.errors import InputError

_COLUMNS: Final = 69
_NUMBER = r"[ \dA-Z][ \d]{3}\d"
_ANGLE = r"[ \d]{2}\d\.\d{4}"
_EXPONENTIAL = r"[ +-][ \d]{5}[ +-]\d"
# For each line: the first and last column of each field that SGP4 uses, its form and its name.
_FIELDS: Final = (
    (
        (3, 7, _NUMBER, "satellite number"),
        (19, 32, r"[ \d]{4}\d\.\d{8}", "epoch"),
        (34, 43, r"[ +0-]\.\d{8}", "mean motion's derivative"),
        (45, 52, _EXPONENTIAL, "mean motion's second derivative"),
        (54, 61, _EXPONENTIAL, "drag term"),
    ),
    (
        (3, 7, _NUMBER, "satellite number"),
        (9, 16, _ANGLE, "inclination"),
        (18, 25, _ANGLE, "node"),
        (27, 33, r" *\d+", "eccentricity"),
        (35, 42, _ANGLE, "argument of perigee"),
        (44, 51, _ANGLE, "mean anomaly"),
        (53, 63, r"[ \d]\d\.\d{8}", "mean motion"),
    ),
)
_THEORY_COLUMN: Final = 63
_EXTENDED_THEORY: Final = "4"


def read_tle(lines: tuple[str, str]) -> Any:
    """An `sgp4.api.Satrec`."""
    from sgp4.api import Satrec
    from sgp4.io import compute_checksum

    for number, (line, fields) in enumerate(zip(lines, _FIELDS, strict=True), 1):
        if not (line.isascii() and line.startswith(f"{number} ") and len(line.rstrip()) == _COLUMNS):
            raise InputError(f"orbit.tle: line {number} must start with {number} and have {_COLUMNS} columns")
        if line.rstrip()[-1] != str(compute_checksum(line)):
            raise InputError(f"orbit.tle: line {number} fails its checksum")
        for first, last, form, name in fields:
            if not re.fullmatch(f" {form}", line[first - 2 : last]):
                raise InputError(
                    f"orbit.tle: the {name} must fill columns {first} to {last} of line {number}, after a space, "
                    f"and they hold {line[first - 1 : last]!r}"
                )
    one, other = (line[2:7].replace(" ", "0") for line in lines)
    if one != other:
        raise InputError(f"orbit.tle: the lines are of different satellites, {one} and {other}")
    if lines[0][_THEORY_COLUMN - 1] == _EXTENDED_THEORY:
        raise InputError("orbit.tle is an SGP4-XP set, which SGP4 would propagate wrongly: use an ordinary set")
    return Satrec.twoline2rv(*lines)


def age_in_days(satellite: Any, time: datetime) -> float:
    """Negative before the elements' own epoch."""
    from sgp4.conveniences import jday_datetime

    day, fraction = jday_datetime(time)
    return float(day + fraction - satellite.jdsatepoch - satellite.jdsatepochF)
