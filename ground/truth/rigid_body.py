"""A rigid body in orbit, with its sensors and actuators, a frame at a time.

The state is the attitude and the whole angular momentum in inertial axes, wheels included. Only outside torques
change that, so without them it is kept exactly.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Final

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import (
    Quaternion,
    attitude_matrix,
    compose,
    normalise,
    quaternion,
    rotate,
    rotate_back,
    rotation_between,
    turn,
)
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper
from flightsw.kernels.vector import Values, Vector, add, cross, dot, norm, scale, subtract, times, vector
from flightsw.records import Array, Record, record
from ground.environment.paths import GM
from ground.truth.actuators import ERROR, drive

MOTION: Final = record(
    x=("f8", 7),
    scratch=rk4_scratch(7),
    **dict.fromkeys(("wheels_before", "wheels", "dipole", "last_dipole", "torque"), ("f8", 3)),
)
"""`x` is the quaternion, and then the momentum. The rest, in body axes, is from `drive` and a plug-in's torque."""
PAST: Final = record(q=("f8", 4), rate=("f8", 3))
"""The body at the end of a frame. A ring of these, by frame number, serves the sensors that are late."""
# In a row of `surroundings`, after the position: the field, in T.
FIELD: Final = 3

# The turn in one step of RK4, in rad. Halving it moves a CubeSat that tumbles at 10 deg/s by 1e-5 deg in 600 s.
_STEP_ANGLE = 0.025
_NODS_FOR_A_TURN = 2.0
# A gyro's mean rate is formed from the turn in a frame, which must be well under half a revolution.
GREATEST_TURN: Final = 2.5


@kernel
def body_rate(body: Record, x: Array, wheels: Values) -> Vector:
    return times(body.inverse, subtract(rotate_back(x, x[4:]), wheels))


@kernel
def outside_torque(body: Record, motion: Record, position: Vector, field: Vector) -> Vector:
    """Gravity gradient, the residual and the coils' dipole in the field, and a plug-in's. All is in body axes."""
    square = dot(position, position)
    gradient = 3.0 * GM * body.gravity_gradient / (square * square * math.sqrt(square))
    gravity = scale(cross(position, times(body.inertia, position)), gradient)
    return add(add(gravity, motion.torque), cross(add(body.dipole, motion.dipole), field))


@kernel
def _between(before: Array, after: Array, share: float) -> Vector:
    return add(before, scale(subtract(after, before), share))


@kernel
def _derivative(model: tuple[Record, Record, Array, Array], t: float, x: Array, rate: Array) -> None:
    body, motion, before, after = model
    omega = body_rate(body, x, _between(motion.wheels_before, motion.wheels, t / body.dt))
    turning = compose(x, (omega[0], omega[1], omega[2], 0.0))
    for i in range(4):
        rate[i] = 0.5 * turning[i]
    position = rotate_back(x, _between(before, after, t / body.dt))
    field = rotate_back(x, _between(before[FIELD:], after[FIELD:], t / body.dt))
    rate[4], rate[5], rate[6] = rotate(x, outside_torque(body, motion, position, field))


_rk4 = rk4_stepper(_derivative)


@entry
def advance(body: Record, motion: Record, before: Array, after: Array) -> bool:
    """Over one frame, between these two rows of `surroundings`. False if it turns too far in that time."""
    turned = norm(body_rate(body, motion.x, motion.wheels_before)) * body.dt
    if not turned < GREATEST_TURN:
        return False
    # Spinning wheels make the body nod, which is as hard to follow as a turn of this size.
    nodded = min(norm(times(body.inverse, motion.wheels)) * body.dt / _NODS_FOR_A_TURN, GREATEST_TURN)
    steps = 1 + int(max(max(turned, nodded) / _STEP_ANGLE, body.dt))
    for k in range(steps):
        _rk4((body, motion, before, after), k * body.dt / steps, body.dt / steps, motion.x, motion.scratch)
    motion.x[0], motion.x[1], motion.x[2], motion.x[3] = normalise(motion.x)
    return True


@entry
def _earlier(past: Array, frame: int, frames_ago: float, dt: float) -> tuple[Quaternion, Vector]:
    """The attitude and rate, by a cubic between the ends of the frame. Before frame 0 the body turned steadily."""
    whole = min(int(frames_ago), frame)
    later, back = past[(frame - whole) % len(past)], frames_ago - whole
    if back == 0.0:
        return quaternion(later.q), vector(later.rate)
    if whole == frame:
        return turn(later.q, scale(later.rate, -back * dt)), vector(later.rate)
    sooner = past[(frame - whole - 1) % len(past)]
    across = rotation_between(later.q, sooner.q)
    slopes = add(scale(later.rate, -back * (1.0 - back) ** 2), scale(sooner.rate, back * back * (1.0 - back)))
    turned = add(scale(across, back * back * (3.0 - 2.0 * back)), scale(slopes, dt))
    return turn(later.q, turned), _between(later.rate, sooner.rate, back)


@kernel
def _angle_from(axes: Array, q: Array) -> float:
    """The turn between axes, as columns, and an attitude: by the distance between their matrices, which is 2^1.5
    times the sine of half of it.
    """
    square, rows = 0.0, attitude_matrix(q)
    for i in range(3):
        apart = subtract(rows[i], (axes[0, i], axes[1, i], axes[2, i]))
        square += dot(apart, apart)
    return 2.0 * math.asin(min(math.sqrt(square / 8.0), 1.0))


@kernel
def _no_reading(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
    return False


def _sense_of(kinds: tuple[tuple[int, Any], ...]) -> Callable[..., bool]:
    """One kernel that hands a device to the `sense` of its kind."""
    if not kinds:
        return _no_reading
    (code, own), other = kinds[0], _sense_of(kinds[1:])

    @kernel
    def sense(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
        if device.kind == code:
            return bool(own(device, rows, given, q, rate, reading))
        return other(device, rows, given, q, rate, reading)

    return sense


@functools.cache
def step_for(kinds: tuple[tuple[int, Any], ...]) -> Callable[..., bool]:
    """A `Plant.step`, for sensors of these codes and `sense` kernels."""
    sense = _sense_of(kinds)

    @entry
    def step(memory: tuple[Array, ...], row: int, commands: Array, values: Array, stamps: Array) -> bool:
        bodies, motions, past, devices, rows, frames, surroundings, given, due, truth = memory[:10]
        drives, drive_states, stray, luck, targets = memory[10:]
        body, motion, frame = bodies[0], motions[0], frames[row]
        if frame > 0 and not (
            drive(drives, drive_states, luck[row], commands, motion)
            and advance(body, motion, surroundings[row], surroundings[row + 1])
        ):
            return False
        now = past[frame % len(past)]
        store(now.q, motion.x)
        store(now.rate, body_rate(body, motion.x, motion.wheels))
        for i in range(4):
            truth[i, row] = now.q[i]
        truth[4, row], truth[5, row], truth[6, row] = vector(now.rate)
        truth[7, row] = _angle_from(targets[row], now.q)
        for k in range(len(drives)):
            unit, state = drives[k], drive_states[k]
            values[unit.position, unit.index] = state.momentum + luck[row, k, ERROR] if unit.wheel else state.output
            stamps[unit.position] = frame * body.period_ns
        for position in range(len(devices)):
            device = devices[position]
            if not due[position, row]:
                continue
            q, rate = _earlier(past, frame, device.delay / body.dt, body.dt)
            if device.averages:
                start, _ = _earlier(past, frame, device.delay / body.dt + 1.0, body.dt)
                rate = scale(rotation_between(start, q), 1.0 / body.dt)
            if sense(device, rows[position], given[position, row], q, rate, values[position]):
                stamps[position] = frame * body.period_ns
                for i in range(min(values.shape[1], 3)):
                    values[position, i] += dot(stray[position, i], motion.last_dipole)
        return True

    return step
