"""The cyclic executive: one minor frame, as a pure function of the arena."""

from flightsw.core.bus import ENABLED, EXTENT, MAX_TASKS, raise_event
from flightsw.jit import entry, kernel
from flightsw.jit.calls import call_clock, call_task
from flightsw.kernels.status import OK
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record, record

WIRING = record(
    task_count="i8",
    extent=EXTENT,
    tasks=(record(address="i8", state_at="i4", settings_at="i4", essential="u1"), MAX_TASKS),
)
"""What a linker would fix in ROM. It is outside the arena, so no upset can misdirect a call."""

PROBE = record(clock="i8", clock_id="i4", each_task="u1", stamp=("i8", 2), total_ns="i8", task_ns=("i8", MAX_TASKS))
"""The host's timing probe. `clock` is the address of clock_gettime, or 0. A task that did not run gets -1."""


@kernel
def read_clock(probe: Record) -> int:
    if probe.clock == 0:
        return 0
    call_clock(probe.clock, probe.clock_id, probe.stamp)
    return int(probe.stamp[0] * 1_000_000_000 + probe.stamp[1])


@kernel
def _is_due(bus: Record, index: int) -> bool:
    planned = bus.config.schedule[index]
    if not bus.tasks[index].enabled or (planned.estimates and bus.active != index):
        return False
    return bool(planned.period <= 1 or bus.frame % planned.period == planned.offset)


@entry
def run_frame(bus: Record, wiring: Record, probe: Record | None) -> None:
    """Turn `bus.uplink` into `bus.downlink`. With `probe` None, no timing code is compiled."""
    began = last = 0
    if probe is not None:
        began = last = read_clock(probe)
    bus.extent = wiring.extent
    bus.downlink.length = bus.counts.dropped_now = 0
    for index in range(min(wiring.task_count, MAX_TASKS)):
        wired = wiring.tasks[index]
        if probe is not None:
            probe.task_ns[index] = -1
        if not (wired.essential or _is_due(bus, index)):
            continue
        bus.running = index
        bus.starting = bus.tasks[index].restart
        bus.tasks[index].restart = 0
        status = call_task(wired.address, bus, wired.state_at, wired.settings_at)
        if status != OK:
            bus.tasks[index].enabled = ENABLED if wired.essential else 0
            raise_event(bus, Event.TASK_FAILED, Reason.NONE, float(status))
        if probe is not None:  # noqa: SIM102 - Numba prunes only a bare test against None
            if probe.each_task:
                now = read_clock(probe)
                probe.task_ns[index] = now - last
                last = now
    if probe is not None:
        probe.total_ns = read_clock(probe) - began
