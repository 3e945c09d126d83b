"""Euler's equations for a symmetric body under eddy-current, dipole and gravity-gradient torques.

Nothing is averaged. A state is the attitude quaternion and then the body rate.
"""

import math

import numpy as np

from flightsw.jit import host_function, kernel
from flightsw.kernels.quaternion import compose, normalise, rotate_back
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper
from flightsw.kernels.vector import Vector, cross, dot
from flightsw.records import Array, Record

SCRATCH = rk4_scratch(7)
# RK4 with this turn in a step drifts by about 0.001 arcsec in 500 revolutions.
STEP_ANGLE = 0.0075
_NEWTON_STEPS = 8


@kernel
def zenith(body: Record, t: float) -> Vector:
    anomaly = body.orbit_rate * t
    return (math.cos(anomaly), math.sin(anomaly) * body.cos_inclination, math.sin(anomaly) * body.sin_inclination)


@kernel
def _derivative(body: Record, t: float, state: Array, rate: Array) -> None:
    q, omega = (state[0], state[1], state[2], state[3]), (state[4], state[5], state[6])
    up = zenith(body, t)
    twice = 2.0 * body.field_strength * up[2]
    field = rotate_back(
        q, (twice * up[0], twice * up[1], twice * up[2] + body.field_strength * (body.field_offset - 1.0))
    )
    up = rotate_back(q, up)
    inertia = (body.transverse_inertia, body.transverse_inertia, body.axial_inertia)
    eddy = cross(cross(omega, field), field)
    dipole = cross((0.0, 0.0, 1.0), field)
    gravity = cross(up, (inertia[0] * up[0], inertia[1] * up[1], inertia[2] * up[2]))
    gyroscopic = cross(omega, (inertia[0] * omega[0], inertia[1] * omega[1], inertia[2] * omega[2]))
    for i in range(3):
        torque = body.eddy * eddy[i] + body.dipole * dipole[i] + body.gravity * gravity[i]
        rate[4 + i] = (torque - gyroscopic[i]) / inertia[i]
    turning = compose(q, (omega[0], omega[1], omega[2], 0.0))
    for i in range(4):
        rate[i] = 0.5 * turning[i]


_step = rk4_stepper(_derivative)


@host_function
def _advance(body: Record, t: float, span: float, state: Array, scratch: Record) -> None:
    steps = 1 + int(abs(span) / body.step)
    for k in range(steps):
        _step(body, t + k * span / steps, span / steps, state, scratch)
    state[0], state[1], state[2], state[3] = normalise(state)


@host_function
def advance_each(bodies: Array, times: Array, spans: Array, states: Array, scratch: Array) -> None:
    """Carry each row of `states` from its time over its span."""
    for k in range(len(states)):
        _advance(bodies[0], times[k], spans[k], states[k], scratch[0])


@host_function
def integrate(bodies: Array, times: Array, states: Array, scratch: Array) -> None:
    """Fill `states` at `times`, from its first row."""
    for k in range(1, len(times)):
        for i in range(7):
            states[k, i] = states[k - 1, i]
        _advance(bodies[0], times[k - 1], times[k] - times[k - 1], states[k], scratch[0])


@host_function
def sign_changes(states: Array, slits: Array, stars: Array, found: Array) -> int:
    """Fill `found` with the (row, slit, star) of each star that then passes a slit, on the body's -y side.

    Returns how many there are, which may be more than `found` holds.
    """
    count = 0
    for star in range(len(stars)):
        after = rotate_back(states[0], stars[star])
        for k in range(len(states) - 1):
            before, after = after, rotate_back(states[k + 1], stars[star])
            for slit in range(len(slits)):
                normal = (slits[slit, 0], slits[slit, 1], slits[slit, 2])
                if dot(normal, before) > 0.0 >= dot(normal, after) and before[1] + after[1] < 0.0:
                    if count < len(found):
                        found[count, 0], found[count, 1], found[count, 2] = k, slit, star
                    count += 1
    return count


def crossings(
    bodies: Array, times: Array, states: Array, slits: Array, stars: Array
) -> tuple[Array, Array, Array, Array]:
    """The time, state, slit and star of each crossing between the first and last of `times`, in time order."""
    found = np.empty((0, 3), np.int64)
    found = np.empty((sign_changes(states, slits, stars, found), 3), np.int64)
    sign_changes(states, slits, stars, found)
    node, slit, star = found.T
    when, state, scratch = times[node], states[node], np.zeros(1, SCRATCH)
    for _ in range(_NEWTON_STEPS):
        seen = in_body(state[:, :4], stars[star])
        step = np.sum(slits[slit] * seen, axis=1) / np.sum(slits[slit] * np.cross(state[:, 4:], seen), axis=1)
        step = np.clip(when + step, times[node], times[node + 1]) - when
        advance_each(bodies, when, step, state, scratch)
        when = when + step
    order = np.argsort(when, kind="stable")
    return when[order], state[order], slit[order], star[order]


def in_body(q: Array, vectors: Array) -> Array:
    """Inertial vectors (n, 3) in the body axes of attitudes (n, 4)."""
    twice = 2 * np.cross(vectors, q[:, :3])
    return vectors + q[:, 3:] * twice + np.cross(twice, q[:, :3])  # type: ignore[no-any-return]
