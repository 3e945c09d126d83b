"""Which of a load's estimators is active, and how that changes."""

from flightsw.core.bus import MAX_TASKS, raise_event
from flightsw.jit import entry, kernel
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record


@kernel
def delegate_of(bus: Record, task: int) -> int:
    """The estimator that `task` leans on (an estimator's acquisition, a monitor's fallback), or itself."""
    return int(bus.config.schedule[task % MAX_TASKS].delegate) % MAX_TASKS


@entry
def _start_wanted(bus: Record) -> None:
    wanted = int(bus.wanted) % MAX_TASKS
    active = wanted if bus.solution.valid else delegate_of(bus, wanted)
    bus.active = active
    bus.tasks[active].restart = 1


@entry
def switch_estimator(bus: Record, task: int, reason: Reason) -> None:
    """Make `task` the estimator. It starts from `bus.solution`, by way of its acquisition if there is none."""
    bus.wanted = task
    _start_wanted(bus)
    raise_event(bus, Event.MODE_CHANGED, reason, float(task))


@entry
def restart_estimator(bus: Record, reason: Reason) -> None:
    """Give up the present solution. The estimator next runs with `bus.starting` set."""
    bus.solution.valid = 0
    _start_wanted(bus)
    raise_event(bus, Event.RESTARTED, reason, float(bus.wanted))
