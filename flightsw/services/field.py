"""Give magnetometer readings their reference: the IGRF, in nT, where the spacecraft was at the time."""

from dataclasses import dataclass

from flightsw.checks import within
from flightsw.core.bus import first_fresh
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.kernels.quaternion import rotate, rotate_back
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import vector
from flightsw.models.geomagnetic import MAX_DEGREE, field_table, magnetic_field
from flightsw.models.orbit import earth_at, propagate
from flightsw.records import Record
from flightsw.services.references import awaits_reference, supply_reference


@dataclass(frozen=True, kw_only=True)
class Options:
    degree: int = 10

    def __post_init__(self) -> None:
        within(self, "degree", 1, MAX_DEGREE)


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    return {"settings": {"table": field_table(vehicle.epoch, options.degree)}}


@task(stage=Stage.PREPARE, settings=Options, boot=_boot, needs=("orbit",))
def step(bus: Record, state: Record, settings: Record) -> int:
    if not bus.orbit.has_earth:
        return OK
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if not awaits_reference(bus, reading):
            continue
        # First, so that the processor works it out while it waits for the orbit's square roots.
        earth = earth_at(bus.orbit, reading.time_ns)
        if propagate(bus.orbit, reading.time_ns):
            fixed = magnetic_field(settings.table, rotate_back(earth, vector(bus.orbit.x)))
            supply_reference(bus, reading, rotate(earth, fixed))
    return OK
