"""Position columns as the scenario's orbit."""

import dataclasses

import numpy as np

from flightsw.core.task import NANOSECONDS
from ground.data.errors import InputError, counted
from ground.data.readings import Track
from ground.logs.reader import SensorLog
from ground.scenario import Scenario

# From the Earth's centre, in m. A receiver with no fix reports zeros.
_NEAREST, _FARTHEST = 6.4e6, 1e9
# Positions within this of the scenario's own orbit, in m, came from it.
_SAME_ORBIT = 1e-3
_SAME_ORBIT_SPAN_NS = 3600 * NANOSECONDS


def _is_own_orbit(scenario: Scenario, track: Track) -> bool:
    """As in a run's own log, which then gives that run's estimates to the bit."""
    from ground.environment.surroundings import environment_of

    if not (scenario.truth and scenario.orbit and scenario.orbit.height and track.time_ns[0] < _SAME_ORBIT_SPAN_NS):
        return False
    first = environment_of(scenario).path(track.time_ns[:1] / NANOSECONDS)[0, :3]
    return bool(np.abs(first - track.positions[0]).max() < _SAME_ORBIT)


def with_track(scenario: Scenario, log: SensorLog) -> tuple[Scenario, SensorLog]:
    """The scenario with the log's positions as its orbit, if it asks for that or has no other."""
    if not log.positions or (scenario.orbit and not scenario.orbit.from_log):
        return scenario, log
    radii = np.linalg.norm(log.positions.values, axis=1)
    in_orbit = (radii > _NEAREST) & (radii < _FARTHEST)
    time_ns, first = np.unique(log.positions.time_ns[in_orbit], return_index=True)
    notes = list(log.findings.get("notes", ()))
    if len(time_ns) < 2:
        cause = (
            f"the logs have fewer than two positions in Earth orbit (the median is {np.median(radii):.4g} m from the "
            "centre): check log.sensors.position.unit and frame"
        )
        if scenario.orbit:
            raise InputError(cause)
        notes.append(cause)
    else:
        track = Track(time_ns, log.positions.values[in_orbit][first])
        if dropped := int(np.count_nonzero(~in_orbit)):
            notes.append(f"{counted(dropped, 'position')} not in Earth orbit, and not used")
        if not _is_own_orbit(scenario, track):
            scenario = dataclasses.replace(scenario, track=track)
    return scenario, dataclasses.replace(log, findings=log.findings | {"notes": notes})
