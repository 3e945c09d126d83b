"""Before each frame, repair the parameter table from its spare copy and check the estimator's state."""

from flightsw.core.bus import ENABLED, MAX_TASKS, raise_event
from flightsw.core.declaration import task
from flightsw.core.raw_memory import copies_agree, copy_table, table_crc
from flightsw.core.task import Stage
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import all_finite, fill, inner
from flightsw.kernels.status import OK
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record
from flightsw.services.handover import delegate_of, restart_estimator

_NORM_TOLERANCE = 0.02
# No gyro is wrong by this many rad/s. With such a bias every reading would be refused.
_LARGEST_BIAS = 10.0


@entry
def _repair_table(bus: Record) -> None:
    """The copy that matches the stored CRC wins. While a table is being loaded, the spare is meant to differ."""
    table, spare_at = bus.table, bus.extent.spare_at
    if table_crc(bus, 0) == table.crc:
        if table.loading == 0:
            copy_table(bus, spare_at, 0)
            table.validated = 0
            raise_event(bus, Event.TABLE_REPAIRED, Reason.CHECKSUM, float(spare_at))
    elif table_crc(bus, spare_at) == table.crc:
        copy_table(bus, 0, spare_at)
        raise_event(bus, Event.TABLE_REPAIRED, Reason.CHECKSUM, 0.0)
    else:
        table.crc = table_crc(bus, 0)
        raise_event(bus, Event.TABLE_REPAIRED, Reason.NO_GOOD_COPY, 0.0)


@kernel
def _check_table(bus: Record) -> None:
    if bus.table.loading > 0:
        bus.table.loading -= 1
    if not copies_agree(bus):
        _repair_table(bus)
    elif bus.frame % max(bus.config.major_frame, 1) == 0:
        # Two copies that agree outvote the CRC, should that be what was hit.
        bus.table.crc = table_crc(bus, 0)


@kernel
def _check_switches(bus: Record) -> None:
    """A switch is all ones or all zeros, so one flipped bit shows, and shows which way."""
    mixed = 0
    for index in range(MAX_TASKS):
        mixed |= bus.tasks[index].enabled + 1
    for index in range(MAX_TASKS if mixed & (ENABLED - 1) else 0):
        switch = int(bus.tasks[index].enabled)
        if switch != 0 and switch != ENABLED:
            bus.tasks[index].enabled = ENABLED if switch & (switch - 1) else 0
            raise_event(bus, Event.TABLE_REPAIRED, Reason.UNHEALTHY, float(index))


@kernel
def _solution_is_sound(bus: Record) -> bool:
    solution = bus.solution
    if not solution.valid:
        return True
    square = inner(solution.q, solution.q)
    # A single-axis estimator has no quaternion, and leaves it zero.
    unit = square == 0.0 or abs(square - 1.0) < _NORM_TOLERANCE
    bounded = all_finite(solution.rate) and inner(solution.bias, solution.bias) < _LARGEST_BIAS * _LARGEST_BIAS
    return bool(unit and bounded and (solution.time_ns <= bus.time_ns or not bus.started))


@task(stage=Stage.HEALTH, essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    _check_table(bus)
    _check_switches(bus)
    if not bus.tasks[bus.config.monitor % MAX_TASKS].enabled:
        # A monitor that has been stopped must not leave its last word in force.
        bus.set_aside = 0
        fill(bus.gyro.fault_noise, 0.0)
    if bus.wanted >= MAX_TASKS or not bus.config.schedule[bus.wanted].selectable:
        bus.wanted = bus.config.main
    running = bus.active == bus.wanted or bus.active == delegate_of(bus, int(bus.wanted))
    if not (running and _solution_is_sound(bus)):
        restart_estimator(bus, Reason.UNHEALTHY)
    return OK
