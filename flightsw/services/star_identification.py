"""Name the star of a sighting that came without a number, and keep the star table current.

The latest estimate predicts when each star of the table crosses the sighting's slit. A star is a
candidate if the sighting falls within its gate. One candidate is accepted; several are ambiguous.
"""

import math
from dataclasses import dataclass

from flightsw.checks import not_negative, positive, within
from flightsw.core.bus import publish, send
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.devices import MAX_SLITS, StarMapper
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import clamp, store, store_matrix
from flightsw.kernels.quaternion import compose, rotate, rotate_back
from flightsw.kernels.ring import ring_entry, ring_waiting
from flightsw.kernels.rk4 import rk4_scratch
from flightsw.kernels.square_root import project_row
from flightsw.kernels.status import OK
from flightsw.kernels.vector import dot
from flightsw.models.spinner import MOMENTUM, Model, crossing_delay, frames_of, propagate, slit_normals
from flightsw.protocol.codes import Outcome
from flightsw.protocol.definition import Field, Packet
from flightsw.protocol.packets import NO_STAR
from flightsw.records import REAL, Record, record
from flightsw.services.star_table import TABLE_PART, UPLOAD, take_table_parts

IDENTIFICATION = Packet(
    "identification",
    0x117,
    "The verdict on a sighting that came without a star number. Its time is the sighting's.",
    (
        Field("slit", "u1"),
        Field("outcome", "u1", codes=Outcome),
        Field("star", "i4", doc="its number, or -1 if it was not identified"),
    ),
)
_TELEMETRY = (Field("version", "u2", doc="of the star table just put to use"), Field("stars", "u2"))
_APID = IDENTIFICATION.apid
_ARCSEC = math.radians(1 / 3600)
# The sine of the angle from the slit's plane beyond which no gate reaches, within the options' limits.
_REACH = 0.1


@dataclass(frozen=True, kw_only=True)
class Options:
    """`gate` is in sigma. The prediction's sigma, as an angle of spin, has `floor` added to it for
    what the covariance does not know, and must be under `converged`.

    The ground sends a new table every `refresh` seconds.
    """

    gate: float = 4.5
    floor: float = 10 * _ARCSEC
    converged: float = 300 * _ARCSEC
    refresh: float = 120.0

    def __post_init__(self) -> None:
        positive(self, "converged", "refresh")
        not_negative(self, "floor")
        within(self, "gate", 1, 10)
        within(self, "converged", 0, _REACH / 10)
        within(self, "refresh", 0, 1e7)
        if self.floor >= self.converged:
            raise ValueError("floor must be less than converged, or no star can ever be identified")


@entry
def _identify(bus: Record, state: Record, settings: Record, sighting: Record) -> Outcome:
    """Give the sighting its star, and return USED; or else return UNIDENTIFIED or AMBIGUOUS."""
    store(state.x, bus.spin.x)
    store_matrix(state.root, bus.spin.root)
    propagate(settings.model, bus.spin.time_ns, sighting.time_ns, state.x, state.root, state.rk4)
    momentum, body = frames_of(state.x)
    attitude, slit = compose(momentum, body), settings.slits[sighting.slit % MAX_SLITS]
    normal = rotate(attitude, slit)
    seconds_per_radian = settings.axial_inertia / state.x[MOMENTUM]
    candidates = chosen = 0
    for place in range(shape(bus.stars.table)[0]):
        star = bus.stars.table[place]
        if star.number < 0 or not abs(dot(normal, star.direction)) < _REACH:
            continue
        seen = rotate_back(attitude, star.direction)
        if seen[1] >= 0.0 or abs(seen[2]) > settings.edge:
            continue
        delay = crossing_delay(settings.model, state.x, slit, star.direction, state.gradient)
        predicted = project_row(state.root, state.gradient, state.work) + (settings.floor * seconds_per_radian) ** 2
        if delay * delay <= settings.gate**2 * (predicted + (settings.noise * star.noise) ** 2):
            if predicted > (settings.converged * seconds_per_radian) ** 2:
                return Outcome.UNIDENTIFIED
            candidates += 1
            chosen = place
    if candidates != 1:
        return Outcome.AMBIGUOUS if candidates else Outcome.UNIDENTIFIED
    sighting.star = bus.stars.table[chosen]
    return Outcome.USED


@kernel
def _fresh_sightings(bus: Record, state: Record) -> int:
    """How many have been charted since the last run."""
    most = min(ring_waiting(bus.chart), shape(bus.readings.entries)[0])
    return int(clamp(bus.chart.written - state.examined, 0, most))


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    model, (_, mapper) = vehicle.model, vehicle.only(StarMapper)
    n = len(model.states)
    state = record(
        examined="i8",
        x=(REAL, n),
        gradient=(REAL, n),
        root=(REAL, n, n),
        work=(REAL, 1, n),
        rk4=rk4_scratch(n, n),
        upload=UPLOAD,
        identification=IDENTIFICATION.layout,
    )
    settings = {
        "model": model.constants(),
        "axial_inertia": model.axial_inertia,
        "slits": slit_normals(mapper),
        "noise": mapper.noise,
        "edge": math.sin(mapper.field_of_view / 2) + options.gate * options.converged,
    }
    return {"state": state, "settings": settings | vars(options), "packets": (TABLE_PART, IDENTIFICATION)}


@task(stage=Stage.PREPARE, settings=Options, model=Model, boot=_boot, telemetry=_TELEMETRY, needs=("star-chart",))
def step(bus: Record, state: Record, settings: Record) -> int:
    for age in range(_fresh_sightings(bus, state), 0, -1):
        sighting = ring_entry(bus.chart, bus.chart.written - age)
        if sighting.star.number == NO_STAR:
            sighting.outcome = _identify(bus, state, settings, sighting).value
            out = state.identification
            out.slit, out.outcome, out.star = sighting.slit, sighting.outcome, sighting.star.number
            send(bus, _APID, out, sighting.time_ns)
    state.examined = bus.chart.written
    if take_table_parts(bus, state.upload):
        state.out.version, state.out.stars = state.upload.part.version, state.upload.part.total
        publish(bus, state.out, bus.time_ns)
    return OK
