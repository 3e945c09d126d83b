"""A single-axis estimator, a task and a controller, as release 1's manual describes them."""

from flightsw import plugin as p


@p.estimator(telemetry=p.POINTING_FIELDS, acquire=False)
def differences(bus, state, settings):
    out = state.out
    while p.reading_is_ready(bus):
        reading = p.take_reading(bus)
        if reading.kind == p.ANGLE:
            out.rate = 0.0 if bus.starting else (reading.value[0] - out.angle) / p.seconds(bus.config.period_ns)
            out.angle = reading.value[0]
            p.count_reading(bus, reading, True)
        elif reading.kind == p.ACTUATOR:
            out.disturbance = reading.value[0]
    p.share_pointing(bus, out.angle, out.rate, out.disturbance)
    p.publish(bus, out, bus.time_ns)
    return p.OK


@p.task(telemetry=[p.Field("shared", count=3), p.Field("age_ns", "i8")])
def onlooker(bus, state, settings):
    pointing, out = bus.pointing, state.out
    out.shared[0], out.shared[1], out.shared[2] = pointing.angle, pointing.rate, pointing.disturbance
    out.age_ns = bus.time_ns - pointing.time_ns
    p.publish(bus, out, bus.time_ns)
    return p.OK


@p.controller()
def spring(bus, state, settings):
    p.actuate(bus, state, settings, -2.0 * bus.pointing.angle - bus.pointing.rate)
    return p.OK
