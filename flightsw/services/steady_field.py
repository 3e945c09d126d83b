"""Set aside a magnetometer's readings while a magnet or iron is near, on the ground, where the field stands still.

A disturbance shows in the field's length or its dip. Both are learnt from the readings, so that neither need be known.
"""

import math
from dataclasses import dataclass
from typing import Final

from flightsw.checks import positive
from flightsw.core.bus import first_fresh, report_reading, seconds, sensor_of
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.devices import VectorSensor
from flightsw.jit import kernel
from flightsw.kernels.quaternion import rotate
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import norm, unit
from flightsw.models.kinematics import attitude_at
from flightsw.protocol.codes import Outcome
from flightsw.records import REAL, Record, record

# A reading of this kind is passed by, whatever the estimator.
_NO_KIND: Final = 0
# In s: how long the field must be calm again, and how slowly the usual one is followed.
_CALM_FOR, _MEMORY = 0.5, 20.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """A share of the usual `length`, and an angle of `dip` in rad. After `patience` s a new field is the usual one."""

    length: float = 0.1
    dip: float = math.radians(10)
    patience: float = 60.0

    def __post_init__(self) -> None:
        positive(self, "length", "dip", "patience")


USUAL = record(value=REAL, seconds=REAL)
STATE = record(length=USUAL, dip=USUAL, time_ns="i8", disturbed_ns="i8", accepted_ns="i8", seen="u1")


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    steady = [name for name, sensor in vehicle.sensors_of(VectorSensor).items() if sensor.steady]
    if len(steady) != 1:
        raise ValueError(f"it needs exactly one vector sensor with steady = true, and there are {len(steady)}")
    return {"settings": vars(options) | {"sensor": steady[0]}}


@kernel
def _strays(usual: Record, value: float, tolerance: float) -> bool:
    """Nothing does until the usual value has had a moment to settle."""
    return bool(usual.seconds > _CALM_FOR and not abs(value - usual.value) <= tolerance)


@kernel
def _learn(usual: Record, value: float, elapsed: float) -> None:
    usual.seconds = min(usual.seconds + elapsed, _MEMORY)
    usual.value += (value - usual.value) * (min(elapsed / usual.seconds, 1.0) if usual.seconds > 0.0 else 1.0)


@kernel
def _is_calm(bus: Record, state: Record, settings: Record, reading: Record) -> bool:
    length, dip, now_ns = norm(reading.value), 0.0, reading.time_ns
    if bus.solution.valid:
        body = rotate(sensor_of(bus, reading).mount, unit(reading.value))
        dip = -math.asin(max(min(rotate(attitude_at(bus.solution, now_ns), body)[2], 1.0), -1.0))
    if not state.seen or not 0.0 <= seconds(now_ns - state.accepted_ns) <= settings.patience:
        state.length.seconds = state.dip.seconds = state.length.value = state.dip.value = 0.0
        state.time_ns, state.disturbed_ns, state.seen = now_ns, now_ns - bus.config.max_gap_ns, 1
    elapsed, state.time_ns = max(seconds(now_ns - state.time_ns), 0.0), now_ns
    tilted = bus.solution.valid and _strays(state.dip, dip, settings.dip)
    if tilted or _strays(state.length, length, settings.length * state.length.value):
        state.disturbed_ns = now_ns
    if seconds(now_ns - state.disturbed_ns) < min(_CALM_FOR, seconds(bus.config.max_gap_ns)):
        return False
    state.accepted_ns = now_ns
    _learn(state.length, length, elapsed)
    if bus.solution.valid:
        _learn(state.dip, dip, elapsed)
    return True


@task(stage=Stage.UPLINK, state=STATE, settings=Options, boot=_boot, needs=("uplink",), essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if reading.sensor == settings.sensor:
            if not (norm(reading.value) > 0.0 and _is_calm(bus, state, settings, reading)):
                report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.SET_ASIDE, 0.0, 0)
                reading.kind = _NO_KIND
            elif sensor_of(bus, reading).direction:
                reading.value[0], reading.value[1], reading.value[2] = unit(reading.value)
    return OK
