"""An orbit that is too old for the readings. It turns every reference alike, so the innovations may not show it."""

import math
from collections.abc import Mapping
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Photodiodes
from ground.analysis.verdict.finding import Finding
from ground.data.readings import Channel
from ground.environment.tle import age_in_days, read_tle
from ground.scenario import Scenario

_DAY: Final = 86_400.0
_STALE_DAYS: Final = 14.0


def _needs_orbit(scenario: Scenario, name: str, channel: Channel) -> bool:
    sensor, given = scenario.sensors[name], scenario.log.sensors.get(name)
    if isinstance(sensor, Photodiodes) or (given and given.frame in ("lvlh", "rtn")):
        return True
    slot = scenario.load.slots.get(sensor.supplier or "")
    bare = channel.references is None or bool(np.isnan(channel.references[:, 0]).any())
    return bool(slot and slot.type == "field" and bare)


def orbit_findings(scenario: Scenario, channels: Mapping[str, Channel]) -> list[Finding]:
    """The times at which a log is weeks from the TLE that its readings are interpreted by."""
    if scenario.track or not (scenario.orbit and scenario.orbit.tle):
        return []
    users = [c for name, c in channels.items() if len(c) and _needs_orbit(scenario, name, c)]
    if not users:
        return []
    issued = -age_in_days(read_tle(scenario.orbit.tle), scenario.epoch) * _DAY
    first, last = min(c.time_ns[0] for c in users) / NANOSECONDS, max(c.time_ns[-1] for c in users) / NANOSECONDS
    sides = (
        (issued - first, "before", -math.inf, issued - _STALE_DAYS * _DAY),
        (last - issued, "after", issued + _STALE_DAYS * _DAY, math.inf),
    )
    text = "the readings are up to {:,.0f} days {} orbit.tle, so the position may be far off: use a set of their date"
    return [
        Finding("orbit", start, end, text.format(age / _DAY, side))
        for age, side, start, end in sides
        if age > _STALE_DAYS * _DAY
    ]
