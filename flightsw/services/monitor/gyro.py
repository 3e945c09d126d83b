"""What a gyro's own readings say about it: axes that have frozen, and readings that leap."""

import math

from flightsw.core.bus import seconds
from flightsw.jit import entry, kernel
from flightsw.kernels import attitude_matrix, fill, norm, rotate_back, subtract
from flightsw.kernels.vector import vector
from flightsw.records import REAL, Record, record
from flightsw.services.three_axis import is_gap, largest_rate_error

_AXIS = record(step=REAL, change=REAL, error=REAL, repeats="i4", longest="i4", frozen_ns="i8", frozen="u1")
"""`change` is the mean square `step` between readings. `longest` is the most `repeats` that it has shown while sound.

While it repeats itself, `error` is how far the true rate may have moved from the reading.
"""
GYRO_WATCH = record(axes=(_AXIS, 3), last=(REAL, 3), time_ns="i8", readings=REAL, least_step=REAL, roughness=REAL)
"""`roughness` is the mean square change of step, over so many `readings`."""

_MEMORY = 32.0
_NEGLIGIBLE_CHANCE = 1e-10
_REPEATS = 3
_NEARLY = 0.999
_LEAP_SIGMAS = 6.0
# In full it would be a half, but the other sensors see most of a frozen axis's error before it builds up.
_LEAK = 0.1


@kernel
def forget_gyro(watch: Record) -> None:
    watch.readings = 0.0
    watch.least_step, watch.roughness = math.inf, 0.0
    for i in range(3):
        axis = watch.axes[i]
        axis.repeats = axis.longest = axis.frozen = 0
        axis.step = axis.change = axis.error = 0.0


@entry
def _is_no_accident(watch: Record, repeats: int, variance: float) -> bool:
    """A quantised gyro repeats itself by chance, as often as its step is large beside its noise's `variance`."""
    longest = max(watch.axes[0].longest, watch.axes[1].longest, watch.axes[2].longest)
    if watch.readings < _MEMORY or longest >= _REPEATS or not watch.least_step**2 < variance:
        return False
    return bool(
        longest == 0 or (watch.least_step**2 / (2.0 * math.pi * variance)) ** (0.5 * repeats) < _NEGLIGIBLE_CHANCE
    )


@kernel
def _note_step(bus: Record, watch: Record, axis: Record, step: float, variance: float, share: float) -> None:
    if step != 0.0:
        if not axis.frozen:
            axis.longest = max(axis.longest, axis.repeats)
            axis.change += (step * step - axis.change) * share
        watch.least_step = min(watch.least_step, abs(step))
        axis.repeats = axis.frozen = 0
        return
    if axis.repeats == 0:
        # An axis that died went from the true rate to its present reading in one step.
        axis.error, axis.frozen_ns = abs(axis.step), watch.time_ns
    axis.repeats = min(axis.repeats + 1, 1 << 30)
    axis.error = max(axis.error, min(axis.error + math.sqrt(axis.change), largest_rate_error(bus.gyro)))
    if axis.repeats >= _REPEATS and _is_no_accident(watch, axis.repeats, variance):
        axis.frozen = 1


@entry
def note_gyro(bus: Record, watch: Record, sensor: Record, reading: Record, settings: Record) -> float:
    """Returns the largest turn, in rad, that this reading may have got wrong, judging by those before it.

    An axis that reads `settings.range` counts as frozen at once.
    """
    dt, rough = seconds(reading.time_ns - watch.time_ns), 0.0
    if watch.readings > 0.0:
        share = 1.0 / watch.readings
        steps = rotate_back(sensor.mount, subtract(vector(reading.value), vector(watch.last)))
        size = abs(reading.value[0]) + abs(reading.value[1]) + abs(reading.value[2])
        rounding = 0.0 if sensor.mount[3] == 1.0 else settings.rounding * size
        limit = _NEARLY * settings.range
        for i in range(3):
            step = steps[i] if abs(steps[i]) > rounding else 0.0
            clipped = size >= limit and abs(rotate_back(sensor.mount, reading.value)[i]) >= limit
            _note_step(bus, watch, watch.axes[i], 0.0 if clipped else step, sensor.variance[0] / dt, share)
            watch.axes[i].frozen |= clipped
            rough += (step - watch.axes[i].step) ** 2
            watch.axes[i].step = step
    leaps = rough > _LEAP_SIGMAS**2 * watch.roughness or is_gap(bus.gyro, reading.time_ns - watch.time_ns)
    watch.readings = watch.readings + 1.0 if 0.0 <= watch.readings < _MEMORY else _MEMORY
    watch.roughness += (rough - watch.roughness) * (1.0 / watch.readings)
    watch.time_ns = reading.time_ns
    for i in range(3):
        watch.last[i] = reading.value[i]
    return math.inf if leaps else math.sqrt(rough) * dt


@kernel
def freeze_repeating_axes(watch: Record, error: float) -> None:
    """For when the estimate has gone astray: a quantised gyro that repeats itself is then not just at rest."""
    for i in range(3):
        axis = watch.axes[i]
        if axis.repeats >= _REPEATS + axis.longest:
            axis.frozen, axis.error = 1, max(axis.error, error)


@kernel
def is_frozen(watch: Record) -> bool:
    return bool(watch.axes[0].frozen or watch.axes[1].frozen or watch.axes[2].frozen)


@entry
def allow_for_frozen_axes(bus: Record, watch: Record, sensor: Record) -> int:
    """Set the noise that estimators add for them. Returns the time at which the first of them froze."""
    fill(bus.gyro.fault_noise, 0.0)
    directions, onset_ns = attitude_matrix(sensor.mount), bus.time_ns
    for i in range(3):
        axis, (x, y, z) = watch.axes[i], directions[i]
        if axis.frozen:
            onset_ns = min(onset_ns, axis.frozen_ns)
            # A lasting error of rate, as white noise that builds up the same variance; and no less along a skew axis.
            noise = 2.0 * axis.error**2 * abs(seconds(bus.time_ns - axis.frozen_ns)) * (abs(x) + abs(y) + abs(z))
            # The body turns within each reading, and so carries some of that error onto the other axes.
            leak = min(_LEAK * (norm(bus.gyro.rate) + axis.error) * seconds(bus.gyro.interval_ns), 1.0) ** 2
            for j in range(3):
                bus.gyro.fault_noise[j] += noise * max(abs(directions[i][j]), leak)
    return int(onset_ns)
