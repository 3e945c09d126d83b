"""The scenario's `[orbit]`. It is the ground's knowledge, and no part of the flight load."""

import math
from dataclasses import dataclass

from flightsw.checks import within

_HEIGHTS = (1e5, 1e9)
_GREATEST_UT1_OFFSET = 1.0


@dataclass(frozen=True, kw_only=True)
class OrbitSettings:
    """The first that is given of: `tle`; `state` (m and m/s); osculating elements, with heights in m.

    The last two hold at the epoch, in GCRS axes. `ut1_offset` is UT1 - UTC.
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

    def __post_init__(self) -> None:
        if self.tle is None and self.state is None and self.height is None:
            raise ValueError("give a tle, a state or a height")
        within(self, "height", *_HEIGHTS)
        within(self, "apogee_height", *_HEIGHTS)
        if self.height and self.apogee_height and self.apogee_height < self.height:
            raise ValueError(f"apogee_height must be from height on, not {self.apogee_height}")
        within(self, "inclination", 0, math.pi)
        within(self, "ut1_offset", -_GREATEST_UT1_OFFSET, _GREATEST_UT1_OFFSET)
        within(self, "uplink_interval", 1e-3, 1e9)
