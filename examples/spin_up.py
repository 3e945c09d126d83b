"""A controller with a command of its own: `spin` holds the body at a rate, with the wheels."""

from dataclasses import dataclass

from flightsw import kernels as k
from flightsw import plugin as p

SPIN = p.command("spin", 0, p.Field("rate", count=3, unit="rad/s"))
APID = SPIN.apid


@dataclass
class Gains:
    gain: float = 2e-3  # N m s
    max_rate: float = 0.2  # rad/s


@p.controller(settings=Gains, state=p.record(sent=SPIN.layout, rate=(p.REAL, 3)), packets=[SPIN])
def spin_up(bus, state, settings):
    for index in range(p.inbox_length(bus)):
        if p.receive(bus, index, APID, state.sent):
            allowed = k.norm(state.sent.rate) <= settings.max_rate
            if allowed:
                k.store(state.rate, state.sent.rate)
            p.acknowledge(bus, index, p.Reason.NONE if allowed else p.Reason.OUT_OF_RANGE)
    torque = k.scale(k.subtract(state.rate, bus.solution.rate), settings.gain if bus.solution.valid else 0.0)
    for i in range(p.shape(bus.wheels.command)[0]):
        bus.wheels.command[i] = -k.dot(bus.wheels.axes[i], torque)
    return p.OK
