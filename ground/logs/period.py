"""A frame period that suits a log."""

import dataclasses

import numpy as np

from flightsw.core.bus import uplink_bytes
from flightsw.core.task import NANOSECONDS
from flightsw.protocol.packets import TICK
from ground.data.errors import InputError
from ground.data.readings import frames_in_pieces
from ground.logs.positions import with_track
from ground.logs.reader import SensorLog
from ground.scenario import Scenario, vary

_SHORTEST = 1e-5
# Of a frame's room, this much is left for the orbit, the Sun and commands, and for stamps that jitter.
_SPARE = 0.25


def _fullest(log: SensorLog, scenario: Scenario, period: float) -> float:
    """The share of its room that the fullest frame would need."""
    ports, quota, fullest = scenario.load.vehicle.ports, scenario.flight.readings_per_frame, 0.0
    packets = [ports[name].reading if c.references is None else ports[name].paired for name, c in log.channels.items()]
    for pieces in frames_in_pieces(list(log.channels.values()), round(period * NANOSECONDS)):
        sizes = np.repeat([packet.size if packet else 0 for packet in packets], list(map(len, pieces)))
        frames = np.concatenate(pieces)
        if len(frames):
            order = np.argsort(frames, kind="stable")
            starts = np.append(0, np.flatnonzero(np.diff(frames[order])) + 1)
            most, most_bytes = np.diff(starts, append=len(frames)).max(), np.add.reduceat(sizes[order], starts).max()
            fullest = max(fullest, float(most / quota), float(most_bytes / (uplink_bytes(quota) - TICK.size)))
    return fullest


def period_for(log: SensorLog, scenario: Scenario) -> float | None:
    """The quickest sensor's interval, or as much less as it takes, if the scenario's frames would overflow."""
    if _fullest(log, scenario, scenario.flight.period) <= 1:
        return None
    steps = (np.diff(np.unique(channel.time_ns)) for channel in log.channels.values())
    usual = min((float(np.median(step)) / NANOSECONDS for step in steps if len(step)), default=np.inf)
    period = max(float(f"{min(usual, scenario.flight.period / 2):.3g}"), _SHORTEST)
    # Readings that share a time overflow any frame, and only go late.
    least = _fullest(log, scenario, _SHORTEST)
    while period >= 2 * _SHORTEST and _fullest(log, scenario, period) > max(1 - _SPARE, least):
        period /= 2
    return period if least < _fullest(log, scenario, scenario.flight.period) else None


def fitted(scenario: Scenario, log: SensorLog, load_is_fixed: bool = False) -> tuple[Scenario, SensorLog]:
    """Take the orbit from the log if need be; and the period, if none is given and the default's frames overflow."""
    scenario, log = with_track(scenario, log)
    if "period" in scenario.origin.get("flight", {}) or not (period := period_for(log, scenario)):
        return scenario, log
    cause = f"the logs have more readings than fit in frames of {scenario.flight.period:g} s"
    if load_is_fixed:
        raise InputError(
            f"{cause}, and with --resume or --connect the load is fixed: set flight.period = {period:g}, "
            "here and where the flight computer or the checkpoint gets its scenario"
        )
    notes = [*log.findings.get("notes", ()), f"{cause}, so flight.period is {period:g} s, taken from the logs"]
    return vary(scenario, {"flight.period": period}), dataclasses.replace(log, findings=log.findings | {"notes": notes})
