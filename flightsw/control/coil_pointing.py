"""Point with coils alone. They give no torque along the field, so the loop is slow enough for the orbit to turn the
field under it. So slow a loop is no match for the body's own dipole, which an observer therefore finds and cancels.
"""

from typing import Final

from flightsw import plugin as p
from flightsw.control.laws import dipole_for, gravity_gradient, wanted_rate
from flightsw.kernels.axes import along_axes, scale_into
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import Quaternion, rotate, rotate_back
from flightsw.kernels.vector import Values, Vector, add, cross, dot, scale, subtract, times
from flightsw.records import REAL, Record, record

OBSERVER: Final = record(momentum=(REAL, 3), dipole=(REAL, 3), duty=REAL, started="u1")
"""The momentum that the known torques predict, in inertial axes; the body's own dipole; the coils' share of time on."""
# In rad/s: the observer is critically damped at this frequency.
_BANDWIDTH = 0.01


@p.kernel
def _across(inertia: Values, torque: Vector, field: Values) -> Vector:
    """The torque across the field whose acceleration comes nearest to that of `torque`.

    Simply dropping the part along the field would throw the lightest axis about.
    """
    weighted = times(inertia, field)
    along = dot(field, torque) / max(dot(weighted, weighted), 1e-30)
    return subtract(torque, scale(times(inertia, weighted), along))


@p.entry
def coil_dipole(
    bus: Record, observer: Record, settings: Record, q: Quaternion, rate: Vector, error: Vector, dt: float
) -> Vector:
    """The dipole to hold while the coils are on. `q` and `rate` are the body's, and `dt` has passed since last time."""
    field, stored = bus.coils.field, along_axes(settings.wheel_axes, bus.wheels.momentum)
    momentum = rotate(q, add(times(settings.inertia, rate), stored))
    gravity = scale(field, 0.0)
    if bus.orbit.has_state:
        gravity = gravity_gradient(settings.inertia, rotate_back(q, bus.orbit.x))
    torque = add(cross(add(along_axes(settings.coil_axes, bus.coils.sent), observer.dipole), field), gravity)
    predicted = add(observer.momentum, scale(rotate(q, torque), dt)) if observer.started else momentum
    miss = subtract(momentum, predicted)
    store(observer.momentum, add(predicted, scale(miss, 2.0 * _BANDWIDTH * dt)))
    unexplained = scale(rotate_back(q, miss), _BANDWIDTH * _BANDWIDTH * dt)
    store(observer.dipole, add(observer.dipole, dipole_for(unexplained, field)))
    scale_into(observer.dipole, settings.max_dipole)
    on = 0.0 if bus.coils.resting else 1.0
    observer.duty = observer.duty + (on - observer.duty) * _BANDWIDTH * dt if observer.started else 1.0
    observer.started = 1
    wanted = wanted_rate(error, bus.target.rate, settings.coil_angle_gain, settings.coil_max_rate)
    # The same torque about every axis, so that the light one, which is quick to drift, is held the hardest.
    torque = subtract(scale(subtract(wanted, rate), settings.coil_rate_gain * settings.mean_moment), gravity)
    steering = dipole_for(_across(settings.inertia, torque, field), field)
    return scale(subtract(steering, observer.dipole), 1.0 / max(observer.duty, 0.1))
