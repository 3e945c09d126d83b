"""The Sun's direction from the spacecraft, from a short fit that the ground sends."""

from flightsw.jit import kernel
from flightsw.kernels.vector import Vector, add, norm, scale, subtract, unit, vector
from flightsw.records import Array, Record

_LIGHT_SPEED = 299_792_458.0


@kernel
def sun_position(fit: Record, elapsed: float) -> Vector:
    """Where the Sun appears from the Earth's centre, in m, `elapsed` seconds into the fit."""
    mean_velocity = add(vector(fit.velocity), scale(vector(fit.acceleration), 0.5 * elapsed))
    return add(vector(fit.position), scale(mean_velocity, elapsed))


@kernel
def seen_from(sun: Vector, x: Array) -> Vector:
    """Its direction from position and velocity `x` (6). In low orbit, parallax and aberration reach 0.003 deg."""
    apart = subtract(sun, vector(x))
    return unit(add(apart, scale((x[3], x[4], x[5]), norm(apart) * (1.0 / _LIGHT_SPEED))))
