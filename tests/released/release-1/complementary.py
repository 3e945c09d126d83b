"""A complementary filter (after Mahony): gyros carry the attitude, and each vector sensor pulls it straight.

flightsw run trmm --plugin examples/complementary.py
"""

from dataclasses import dataclass

from flightsw import kernels as k
from flightsw import plugin as p


@dataclass
class Gains:
    attitude_gain: float = 0.005  # the share of a reading's error that is corrected at once
    bias_gain: float = 5e-6  # rad/s of gyro bias for each rad of error


@p.kernel
def error_of(bus, reading):
    """The small turn of the body that would make the reading agree with its reference."""
    measured = k.unit(p.body_vector(bus, reading))
    expected = k.unit(k.rotate_back(bus.solution.q, reading.reference))
    return k.cross(measured, expected)


@p.estimator(
    settings=Gains,
    state=p.record(mean_square="f8"),
    telemetry=[*p.ATTITUDE_FIELDS, p.Field("misfit", unit="rad", doc="recent RMS error of the readings")],
)
def complementary(bus, state, settings):
    solution = bus.solution
    while p.reading_is_ready(bus):
        reading = p.take_reading(bus)
        p.advance(bus, reading.time_ns)
        if reading.kind == p.VECTOR and p.observes_attitude(bus, reading):
            error = error_of(bus, reading)
            k.store(solution.q, k.normalise(k.turn(solution.q, k.scale(error, settings.attitude_gain))))
            k.store(solution.bias, k.subtract(solution.bias, k.scale(error, settings.bias_gain)))
            state.mean_square += 0.01 * (k.dot(error, error) - state.mean_square)
            p.count_reading(bus, reading, True)
    state.out.misfit = state.mean_square**0.5
    p.publish_estimate(bus, state.out)
    return p.OK
