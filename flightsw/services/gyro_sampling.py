"""Turn the readings of a gyro that samples its rate into the mean rates that every estimator takes."""

from flightsw.core.bus import first_fresh, seconds
from flightsw.core.declaration import task
from flightsw.core.task import Stage
from flightsw.devices import GYRO
from flightsw.jit import kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import Vector, add, cross, scale, subtract, vector
from flightsw.records import REAL, Record, record

STATE = record(rate=(REAL, 3), slope=(REAL, 3), interval=REAL, time_ns="i8", seen="u1")
"""The last sample, and how the rate changed over the `interval` before it; which is 0 if there was none."""


@kernel
def _mean_rate(state: Record, now: Vector, interval: float) -> Vector:
    """The rate that makes the same turn: the mean of a parabola through three samples, and the coning term."""
    before = vector(state.rate)
    slope = scale(subtract(now, before), 1.0 / interval)
    mean = add(scale(add(before, now), 0.5), scale(cross(before, now), interval / 12.0))
    # Over a far longer interval than the last, the curvature would be mostly noise.
    if 2.0 * state.interval >= interval:
        bend = subtract(slope, vector(state.slope))
        mean = subtract(mean, scale(bend, interval * interval / (6.0 * (interval + state.interval))))
    store(state.slope, slope)
    return mean


@task(stage=Stage.UPLINK, state=STATE, needs=("uplink",), essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if reading.kind == GYRO:
            now, elapsed_ns = vector(reading.value), reading.time_ns - state.time_ns
            interval = seconds(elapsed_ns) if state.seen and 0 < elapsed_ns <= bus.config.max_gap_ns else 0.0
            if interval > 0.0:
                reading.value[0], reading.value[1], reading.value[2] = _mean_rate(state, now, interval)
            store(state.rate, now)
            state.time_ns, state.interval, state.seen = reading.time_ns, interval, 1
    return OK
