"""The scenario's `[orbit]`. It is the ground's knowledge, and no part of the flight load."""

import math
import re
from dataclasses import dataclass

from flightsw.checks import within

_HEIGHTS = (1e5, 1e9)
_GREATEST_UT1_OFFSET = 1.0


@dataclass(frozen=True, kw_only=True)
class OrbitSettings:
    """The first that is given of: `tle`; `state` (m and m/s); osculating elements, with heights in m.

    The last two hold at the epoch, in GCRS axes. `ut1_offset` is UT1 - UTC. A `local_time` of the ascending node,
    or of the `descending` one, makes the orbit Sun-synchronous, in place of `inclination` and `node`.
    With `from_log`, a log's positions come before any of these.
    """

    tle: tuple[str, str] | None = None
    state: tuple[float, float, float, float, float, float] | None = None
    height: float | None = None
    apogee_height: float | None = None
    inclination: float = 0.0
    node: float = 0.0
    perigee: float = 0.0
    mean_anomaly: float = 0.0
    ut1_offset: float = 0.0
    uplink_interval: float = 60.0
    local_time: float | str | None = None
    descending: bool = False
    from_log: bool = False

    def __post_init__(self) -> None:
        if self.tle is None and self.state is None and self.height is None and not self.from_log:
            raise ValueError("give a tle, a state or a height; or from_log = true, for a log's position columns")
        within(self, "height", *_HEIGHTS)
        within(self, "apogee_height", *_HEIGHTS)
        if self.height and self.apogee_height and self.apogee_height < self.height:
            raise ValueError(f"apogee_height must be from height on, not {self.apogee_height}")
        within(self, "inclination", 0, math.pi)
        within(self, "ut1_offset", -_GREATEST_UT1_OFFSET, _GREATEST_UT1_OFFSET)
        within(self, "uplink_interval", 1e-3, 1e9)
        if self.local_time is not None:
            _ = self.ascending_hours

    @property
    def ascending_hours(self) -> float:
        clock = re.fullmatch(r"(\d\d?):([0-5]\d)", str(self.local_time))
        hours = int(clock[1]) + int(clock[2]) / 60 if clock else self.local_time
        if not (isinstance(hours, int | float) and 0 <= hours <= 24):
            raise ValueError(f'local_time must be hours from 0 to 24, as 10.5 or "10:30", not {self.local_time!r}')
        return hours + 12 * self.descending
