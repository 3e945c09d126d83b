"""Control laws for a rigid body. All vectors are in body axes and SI units, so a field is in T."""

from flightsw import plugin as p
from flightsw.kernels.vector import Values, Vector, add, cross, dot, norm, scale, subtract, times
from flightsw.models.orbit import MU
from flightsw.records import Record

# No orbit that coils can use has a weaker field: 10 nT.
_LEAST_FIELD_SQUARED = 1e-16


@p.kernel
def _over_square(field: Values) -> float:
    square = dot(field, field)
    return 1.0 / square if square > _LEAST_FIELD_SQUARED else 0.0


@p.kernel
def b_dot(field: Values, field_rate: Values, gain: float) -> Vector:
    """The dipole whose torque is -gain times the part of the body's rate across the field."""
    return scale(field_rate, -gain * _over_square(field))


@p.kernel
def dipole_for(torque: Values, field: Values) -> Vector:
    """The least dipole that gives the part of `torque` across the field."""
    return scale(cross(field, torque), _over_square(field))


@p.kernel
def gravity_gradient(inertia: Values, position: Values) -> Vector:
    distance = norm(position)
    up = scale(position, 1.0 / distance)
    return scale(cross(up, times(inertia, up)), 3.0 * (MU / distance / distance) / distance)


@p.kernel
def wanted_rate(error: Vector, target_rate: Values, gain: float, limit: float) -> Vector:
    """`error` is the rotation vector from the target to the body. The turn back is no faster than `limit`."""
    return subtract(target_rate, scale(error, min(gain, limit / max(norm(error), limit * 1e-9))))


@p.kernel
def feedback(settings: Record, rate: Values, wanted: Vector, integral: Values, wheel_momentum: Vector) -> Vector:
    """The torque on the body that brings its rate to the one wanted, with the gyroscopic term."""
    acceleration = subtract(scale(subtract(wanted, rate), settings.rate_gain), scale(integral, settings.integral_gain))
    momentum = add(times(settings.inertia, rate), wheel_momentum)
    return add(times(settings.inertia, acceleration), cross(rate, momentum))
