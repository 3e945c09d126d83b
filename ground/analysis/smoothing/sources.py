"""A log's channels as sources for an arc: calibrated, with references, and with each photodiode on its own."""

from dataclasses import dataclass, field
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Photodiodes, VectorSensor
from flightsw.jit import entry
from flightsw.kernels.linalg import store
from flightsw.models.photodiodes import sun_direction
from flightsw.records import Array
from ground.analysis.screening.readings import calibrated, without_repeats
from ground.analysis.smoothing.arc import Source, usable
from ground.analysis.verdict import Finding
from ground.data.readings import Channel
from ground.environment.paths import EARTH_RADIUS
from ground.environment.references import with_references
from ground.environment.surroundings import environment_of, in_shadow
from ground.scenario import Scenario

_BRIGHTEST: Final = 3.0  # of full Sun: more is a reading in counts or volts
_SUNLIT: Final = 0.5
_WHOLE_SUN: Final = 0.8
# The Sun sets over some seconds, and the orbit is not exact.
_TWILIGHT: Final = 15.0


@dataclass
class Gathered:
    """`sent` counts a device's readings, each photodiode's apart. `reasons` count some that never reach the fit."""

    sources: list[Source]
    sent: int
    reasons: dict[str, int] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)


def gather(scenario: Scenario, name: str, raw: Channel, each_diode: bool) -> Gathered:
    """Unless `each_diode`, photodiodes become one coarse Sun sensor."""
    sensor = scenario.sensors[name]
    assert isinstance(sensor, VectorSensor | AttitudeSensor | Photodiodes)
    channel = with_references(scenario, name, raw)
    if isinstance(sensor, Photodiodes):
        return _photodiodes(scenario, name, sensor, channel, each_diode)
    kept, findings = without_repeats(name, sensor, channel)
    source = Source(name, sensor, usable(calibrated(sensor, kept), sensor))
    return Gathered([source], len(raw), {"stuck": len(raw) - len(kept)}, findings)


@entry
def _fill_directions(normals: Array, values: Array, directions: Array) -> None:
    for k in range(len(values)):
        store(directions[k], sun_direction(normals, values[k]))


def _photodiodes(scenario: Scenario, name: str, sensor: Photodiodes, raw: Channel, each_diode: bool) -> Gathered:
    assert raw.references is not None
    lengths = np.linalg.norm(raw.references, axis=1, keepdims=True)
    sound = (np.abs(raw.values) <= _BRIGHTEST).all(axis=1) & np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)
    channel = Channel(raw.time_ns[sound], raw.values[sound], raw.references[sound] / lengths[sound])
    seen, earth = np.zeros((len(channel), 3)), np.zeros((len(channel), 3))
    _fill_directions(sensor.unit_normals, np.ascontiguousarray(channel.values), seen)
    lit = np.linalg.norm(seen, axis=1) > (_SUNLIT if each_diode else _WHOLE_SUN)
    if sensor.sees_earth and each_diode and len(channel):
        states = environment_of(scenario).path(channel.time_ns / NANOSECONDS)
        earth = -states[:, :3] * EARTH_RADIUS / np.square(states[:, :3]).sum(axis=1, keepdims=True)
        for seconds in (-_TWILIGHT, _TWILIGHT):
            lit &= ~in_shadow(states[:, :3] + seconds * states[:, 3:], raw.references[sound] / lengths[sound])
    kept, findings = without_repeats(name, sensor, channel[lit])
    rows, count = np.searchsorted(channel.time_ns, kept.time_ns), len(sensor.normals) if each_diode else 1
    reasons = {"dark": count * int((~lit).sum()), "stuck": count * (int(lit.sum()) - len(kept))}
    if each_diode:
        parts = (
            Channel(kept.time_ns, np.column_stack([light, earth[rows]]), kept.references) for light in kept.values.T
        )
        sources = [Source(name, sensor, part, diode) for diode, part in enumerate(parts)]
    else:
        coarse = VectorSensor(noise=sensor.direction_sigma, direction=True)
        sources = [Source(name, coarse, usable(Channel(kept.time_ns, seen[rows], kept.references), coarse))]
    return Gathered(sources, count * len(raw), reasons, findings)
