"""Plug-ins that use each bus field and function that release 1's manual promises, and report what they saw."""

from dataclasses import dataclass

from flightsw import kernels as k
from flightsw import plugin as p


@dataclass
class Choice:
    watched: str = "mag"
    lengths: tuple[float, float] = (1, 2)


NUMBERS = ["frame", "time", "period", "starts", "fresh", "gyros", "valid", "solved"]
NUMBERS += ["mount", "variance", "magnitude", "kept", "spread"]


@p.estimator(
    settings=Choice,
    state=p.record(starts="i8", kept=("f4", 2, 3), inner=p.record(gyros="u4")),
    telemetry=[*p.ATTITUDE_FIELDS, *map(p.Field, NUMBERS), p.Field("seen", "f8", 4), p.Field("reference", count=3)],
    errors=["attitude_x", "attitude_y", "attitude_z"],
)
def witness(bus, state, settings):
    out, solution = state.out, bus.solution
    state.starts += 1 if bus.starting else 0
    out.frame, out.time, out.period = bus.frame, p.seconds(bus.time_ns), p.seconds(bus.config.period_ns)
    out.starts, out.fresh = state.starts, p.fresh_count(bus)
    out.kept = p.shape(state.kept)[1] * settings.lengths[1]
    for i in range(p.fresh_count(bus)):
        state.inner.gyros += 1 if p.fresh_reading(bus, i).kind == p.GYRO else 0
    out.gyros = state.inner.gyros
    while p.reading_is_ready(bus):
        reading = p.take_reading(bus)
        p.advance(bus, reading.time_ns)
        if reading.kind == p.VECTOR and reading.sensor == settings.watched and p.observes_attitude(bus, reading):
            out.mount, out.variance = p.sensor_of(bus, reading).mount[3], p.sensor_of(bus, reading).variance[2]
            out.magnitude = k.norm(p.body_vector(bus, reading))
            k.store(out.seen, reading.value)
            k.store(out.reference, reading.reference)
            p.count_reading(bus, reading, True)
    out.valid, out.solved = solution.valid, p.seconds(solution.time_ns)
    out.spread = k.norm(solution.rate) + k.norm(solution.bias) + k.inner(solution.q, solution.q)
    k.store(out.covariance, solution.covariance)
    p.publish_estimate(bus, out)
    return p.OK
