"""The evidence about one sensor: from its readings alone, and from the innovations that the estimator reports."""

import math
from typing import Final

from flightsw import devices
from flightsw.core.bus import seconds
from flightsw.jit import entry, kernel
from flightsw.kernels import clamp, cross, dot, fill, norm, rotate, rotate_back, rotation_between, store, subtract, unit
from flightsw.kernels.quaternion import compose, conjugate, quaternion
from flightsw.kernels.vector import Vector, vector
from flightsw.models.kinematics import attitude_at
from flightsw.protocol.codes import Outcome
from flightsw.records import REAL, Record, record

TRACK: Final = record(
    # Its last reading, which it has given `repeats` more times while it should have `moved` by so many rad.
    time_ns="i8",
    value=(REAL, 4),
    reference=(REAL, 3),
    interval_ns="i8",
    moved=REAL,
    changed_ns="i8",
    repeats="i4",
    longest="i4",
    readings="i4",
    # A vector's length less its reference's, as a square in sigmas: now, and as a rule.
    length_misfit=REAL,
    usual_length_misfit=REAL,
    # The variance of a vector's unknown calibration, which its readings still have in them.
    uncalibrated=REAL,
    # Its innovations: their running mean in sigmas, their usual ratio, and how many in a row agreed or were refused.
    average=(REAL, 3),
    usual_ratio=REAL,
    agreed="i4",
    refused="i4",
    agreed_ns="i8",
    # Through those refusals: their first and last size in rad, how often it grew, and whether it began at once.
    first_offset=REAL,
    offset=REAL,
    grew="i4",
    abrupt="u1",
    # The largest turn that the gyro may have got wrong since this sensor last agreed.
    gyro_slip=REAL,
    silent="u1",
    fault="u1",
    set_aside="u1",
    suspect_ns="i8",
)

MEMORY: Final = 32
"""Readings in the running mean."""
_SLOW_MEMORY = 128
# On clean data the mean's sigma is 0.13 on each axis. This leaves room for noise that is not quite white.
_MEAN_LIMIT = 1.25
_CLIPPED_SIGMAS = 4.0
_AGREEING_RATIO = 4.5
# A wider gate than this says that good readings are further off than their variance allows.
_WIDE_GATE = 10.0
# A coarse sensor may move by this many sigmas before its reading changes.
_QUANTUM_SIGMAS = 7.0
_LENGTH_SIGMAS = 5.0
_CONTRADICTING_SIGMAS = 4.0
_REPEATS = 3
_SILENT_INTERVALS = 5
_MOST = 1 << 30


@kernel
def forget_innovations(track: Record) -> None:
    fill(track.average, 0.0)
    track.agreed = track.refused = 0


@kernel
def _length(sensor: Record, track: Record) -> float:
    """What an innovation is divided by to give an angle."""
    return norm(track.reference) if sensor.kind == devices.VECTOR else 1.0


@kernel
def _variance(sensor: Record, track: Record) -> float:
    return float(max(sensor.variance[0], sensor.variance[1], sensor.variance[2]) + track.uncalibrated)


@kernel
def angular_noise(sensor: Record, track: Record) -> float:
    return math.sqrt(_variance(sensor, track)) / _length(sensor, track)


@kernel
def is_silent(bus: Record, track: Record) -> bool:
    patience_ns = _SILENT_INTERVALS * max(track.interval_ns, bus.config.period_ns)
    return bool(track.readings > 1 and bus.time_ns - track.time_ns > patience_ns)


@kernel
def note_time(track: Record, time_ns: int) -> None:
    if track.readings > 0:
        interval, usual = time_ns - track.time_ns, track.interval_ns
        # Neither a dropout nor a burst may pass for the sensor's pace.
        track.interval_ns = clamp(interval, usual - (usual >> 3), 2 * usual) if usual > 0 else interval
    track.readings = clamp(track.readings, 0, _MOST) + 1
    track.time_ns = time_ns


@entry
def _note_repeat(bus: Record, track: Record, reading: Record) -> None:
    rate, dt = vector(bus.solution.rate), seconds(reading.time_ns - track.time_ns)
    if reading.kind == devices.VECTOR:
        seen = unit(rotate_back(bus.solution.q, reading.reference))
        track.moved += norm(cross(rate, seen)) * dt + norm(subtract(unit(reading.reference), unit(track.reference)))
    else:
        track.moved += norm(rate) * dt
    track.repeats = clamp(track.repeats, 0, _MOST) + 1


@kernel
def note_reading(bus: Record, sensor: Record, track: Record, reading: Record) -> None:
    """For a quaternion, or a vector with its reference. Call it before `note_time`."""
    now, last = reading.value, track.value
    if now[0] == last[0] and now[1] == last[1] and now[2] == last[2] and now[3] == last[3]:
        _note_repeat(bus, track, reading)
    else:
        if not track.set_aside:
            track.longest = max(track.longest, track.repeats)
        track.repeats, track.moved, track.changed_ns = 0, 0.0, reading.time_ns
    store(track.value, reading.value)
    store(track.reference, reading.reference)
    if reading.kind == devices.VECTOR and not sensor.direction:
        track.length_misfit = (norm(reading.value) - norm(reading.reference)) ** 2 / _variance(sensor, track)
        if track.refused == 0 and not track.set_aside and track.agreed > 0:
            track.usual_length_misfit += (track.length_misfit - track.usual_length_misfit) / MEMORY


@kernel
def repeats_itself(track: Record) -> bool:
    """For longer than a coarse sensor, or one that is logged faster than it reads, has been seen to."""
    return bool(track.repeats >= _REPEATS + 2 * track.longest)


@kernel
def is_stuck(sensor: Record, track: Record) -> bool:
    if not (repeats_itself(track) and track.readings > track.repeats + _REPEATS):
        return False
    return bool(track.moved > angular_noise(sensor, track) * (_QUANTUM_SIGMAS if track.longest else 1.0))


@kernel
def has_wrong_length(track: Record) -> bool:
    """No attitude can explain that."""
    return bool(track.length_misfit > _LENGTH_SIGMAS**2 * max(track.usual_length_misfit, 1.0))


@kernel
def note_innovation(sensor: Record, track: Record, report: Record, gate: float, time_ns: int) -> None:
    """`gate` is the estimator's, or 0 if its variances cannot be taken at their word."""
    ratio, used = report.ratio, report.outcome == Outcome.USED.value
    agrees = ratio < _AGREEING_RATIO * max(track.usual_ratio, 1.0)
    if track.set_aside:
        track.offset = norm(report.innovation) / _length(sensor, track)
    elif used and not 0.0 < gate * gate < ratio * report.freedom:
        track.refused = 0
        track.usual_ratio += (ratio - track.usual_ratio) / _SLOW_MEMORY
        if 0.0 < gate <= _WIDE_GATE and report.freedom > 0:
            for i in range(3):
                sigmas = report.innovation[i] / math.sqrt(report.variance[i]) if report.variance[i] > 0.0 else 0.0
                track.average[i] += (clamp(sigmas, -_CLIPPED_SIGMAS, _CLIPPED_SIGMAS) - track.average[i]) / MEMORY
    else:
        offset, agrees = norm(report.innovation) / _length(sensor, track), False
        if track.refused == 0:
            unbroken = time_ns - track.agreed_ns <= _SILENT_INTERVALS * track.interval_ns
            track.first_offset, track.grew, track.abrupt = offset, 0, unbroken and track.agreed >= _REPEATS
        elif offset > track.offset:
            track.grew += 1
        track.offset, track.refused = offset, clamp(track.refused, 0, _MOST) + 1
    track.agreed = clamp(track.agreed, 0, _MOST) + 1 if agrees else 0
    if agrees:
        track.agreed_ns, track.gyro_slip = time_ns, 0.0


@kernel
def mean_misfit(track: Record) -> float:
    """The square of the innovations' running mean, as a share of its limit."""
    return dot(track.average, track.average) * (1.0 / _MEAN_LIMIT**2)


@kernel
def jumped(track: Record) -> bool:
    """It left the estimate in one step, as no error of rate would make it, while the gyro ran smoothly."""
    grows = track.grew >= track.refused - 2 and track.offset > 2.0 * track.first_offset
    return bool(track.refused > 0 and track.abrupt and not grows and 3.0 * track.gyro_slip < track.first_offset)


@kernel
def _implied_attitude(sensor: Record, track: Record) -> tuple[float, float, float, float]:
    return compose(quaternion(track.value), conjugate(sensor.mount))


@kernel
def _implied_direction(solution: Record, sensor: Record, track: Record) -> Vector:
    """Where the estimate puts a vector's reading, in inertial axes."""
    return rotate(attitude_at(solution, track.time_ns), rotate(sensor.mount, track.value))


@kernel
def _angle(a: Vector, b: Vector) -> float:
    return math.atan2(norm(cross(a, b)), dot(a, b))


@entry
def contradicts(solution: Record, witness: Record, heard: Record, sensor: Record, track: Record) -> bool:
    """Whether no attitude fits both the last reading of `sensor`, and a `witness` that agrees with the estimate."""
    if sensor.kind == devices.ATTITUDE:
        q, implied = attitude_at(solution, track.time_ns), _implied_attitude(sensor, track)
        if witness.kind == devices.ATTITUDE:
            apart = norm(rotation_between(q, implied))
        else:
            apart = _angle(rotate_back(q, heard.reference), rotate_back(implied, heard.reference))
    else:
        seen, known, other = (
            _implied_direction(solution, sensor, track),
            vector(track.reference),
            vector(heard.reference),
        )
        if witness.kind == devices.ATTITUDE:
            apart = _angle(seen, known)
        else:
            apart = abs(_angle(seen, other) - _angle(known, other))
    return bool(apart > _CONTRADICTING_SIGMAS * math.hypot(angular_noise(sensor, track), angular_noise(witness, heard)))
