"""Watch the gyro. Fall back to the gyroless filter when it fails, and go back when it recovers.

A gyro has failed if it is silent while other sensors are not, or if its reading is frozen, at zero
or anywhere else. A quantised gyro at rest also repeats itself. So a frozen reading counts only if
this gyro has shown noise too fine for that, or if the other sensors contradict it.
"""

from dataclasses import dataclass

from flightsw import devices
from flightsw.checks import positive
from flightsw.core.bus import MAX_TASKS, SOLUTION, first_fresh, raise_event, seconds
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Vehicle
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import dot, subtract, vector
from flightsw.protocol.codes import Event, Reason
from flightsw.records import REAL, Record, record
from flightsw.services.handover import delegate_of, switch_estimator

# However slow the gyro, it must miss or repeat this many readings.
_FEWEST_READINGS = 5
# Noise is fine if the least step between readings is under two sigma, and never came twice as a quantum would.
_FINE_SIGMAS = 2.0
_SAME_STEP = 1e-4
_STEPS_TO_JUDGE = 30
# An innovation ratio above this, in so many frames in a row, contradicts the gyro.
_CONTRADICTING_RATIO = 12.0
_CONTRADICTING_FRAMES = 5
# Seconds. From an older solution the fallback would do no better than from none.
_OLDEST_USEFUL = 60.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """Seconds that a gyro must be silent or frozen to have failed, and then lively to be used again."""

    silent_after: float = 10.0
    stuck_after: float = 10.0
    recover_after: float = 60.0

    def __post_init__(self) -> None:
        positive(self, "silent_after", "stuck_after", "recover_after")


WATCH = record(
    rate=(REAL, 3),
    heard="u1",
    heard_ns="i8",
    interval=REAL,
    others="i8",
    silent_ns="i8",
    silence=REAL,
    changed_ns="i8",
    repeats="i8",
    steps="i8",
    least_step=REAL,
    quantised="u1",
    contradictions="i8",
)
"""Since the gyro was heard there have been `others` readings, over `silence` seconds. `least_step` is a square."""
STATE = record(
    watch=WATCH, time_ns="i8", previous=SOLUTION, trusted=SOLUTION, failed="u1", displaced="u1", lively_ns="i8"
)
"""`trusted` is the solution from before the gyro's present reading first came. `failed` is a Reason, or 0."""


@kernel
def _note_gyro(watch: Record, reading: Record) -> bool:
    """Note a gyro reading. True if it differs from the last."""
    change = subtract(vector(reading.value), vector(watch.rate))
    step, first = dot(change, change), not watch.heard
    if not first:
        interval = seconds(reading.time_ns - watch.heard_ns)
        # A dropout must not pass for a slow gyro.
        watch.interval = min(interval, 2.0 * watch.interval) if watch.interval > 0.0 else interval
    watch.heard, watch.heard_ns, watch.others = 1, reading.time_ns, 0
    if step == 0.0 and not first:
        watch.repeats += 1
        return False
    if not first:
        if watch.steps == 0 or step < (1.0 - _SAME_STEP) * watch.least_step:
            watch.least_step, watch.quantised = step, 0
        elif step < (1.0 + _SAME_STEP) * watch.least_step:
            watch.quantised = 1
        watch.steps += 1
    store(watch.rate, reading.value)
    watch.changed_ns = reading.time_ns
    watch.repeats = watch.contradictions = 0
    return True


@kernel
def _note_readings(bus: Record, state: Record) -> None:
    watch, observed = state.watch, False
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if reading.kind != devices.GYRO:
            observed = True
            if watch.others == 0:
                watch.silent_ns = reading.time_ns
            watch.others += 1
            watch.silence = seconds(reading.time_ns - watch.silent_ns)
        elif _note_gyro(watch, reading) and not state.failed:
            state.trusted = state.previous
    if state.previous.valid and not bus.solution.valid:
        watch.contradictions = _CONTRADICTING_FRAMES
    elif observed and watch.contradictions < _CONTRADICTING_FRAMES:
        watch.contradictions = watch.contradictions + 1 if bus.innovation.ratio > _CONTRADICTING_RATIO else 0


@kernel
def _fault(watch: Record, settings: Record) -> Reason:
    patience = max(settings.silent_after, _FEWEST_READINGS * watch.interval)
    if watch.others >= 2 * _FEWEST_READINGS and watch.silence > patience:
        return Reason.SILENT
    if watch.repeats < _FEWEST_READINGS or seconds(watch.heard_ns - watch.changed_ns) < settings.stuck_after:
        return Reason.NONE
    fine = watch.least_step * watch.interval < settings.fine_noise
    noisy = fine and watch.steps >= _STEPS_TO_JUDGE and not watch.quantised
    return Reason.STUCK if noisy or watch.contradictions >= _CONTRADICTING_FRAMES else Reason.NONE


@entry
def _fall_back(bus: Record, state: Record, settings: Record, reason: Reason) -> None:
    raise_event(bus, Event.GYRO_FAILED, reason, float(settings.sensor))
    state.failed, state.displaced, state.lively_ns = reason.value, bus.wanted, bus.time_ns
    # What the estimator made of the bad readings is thrown away. The fallback's own prediction
    # then widens the covariance for the time lost.
    bus.solution = state.trusted
    if not seconds(bus.time_ns - state.trusted.time_ns) <= max(_OLDEST_USEFUL, 10.0 * state.watch.interval):
        bus.solution.valid = 0
    switch_estimator(bus, delegate_of(bus, bus.running), reason)


@entry
def _await_recovery(bus: Record, state: Record, settings: Record, fault: Reason) -> None:
    """A silent gyro must keep speaking, and a frozen one keep changing."""
    watch = state.watch
    sign_ns = watch.heard_ns if state.failed == Reason.SILENT.value else watch.changed_ns
    if fault != Reason.NONE or seconds(bus.time_ns - sign_ns) > max(settings.stuck_after, 2.0 * watch.interval):
        state.lively_ns = bus.time_ns
    if not seconds(sign_ns - state.lively_ns) >= settings.recover_after:
        return
    state.failed = 0
    # If the ground has chosen another estimator meanwhile, its choice stands.
    if bus.wanted == delegate_of(bus, bus.running):
        store(bus.solution.bias, state.trusted.bias)
        bus.gyro.seen = bus.gyro.interval_ns = 0
        switch_estimator(bus, state.displaced % MAX_TASKS, Reason.RECOVERED)


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    position, noise = 0, 0.0
    # Without a gyro it has nothing to do, so that a scenario can drop the gyro and keep the rest.
    if vehicle.sensors_of(devices.Gyro):
        position, gyro = vehicle.only(devices.Gyro)
        noise = max(gyro.axis_noise)
    return {"settings": vars(options) | {"sensor": position, "fine_noise": (_FINE_SIGMAS * noise) ** 2}}


@task(state=STATE, settings=Options, boot=_boot, needs=("gyroless",))
def step(bus: Record, state: Record, settings: Record) -> int:
    watch = state.watch
    if not bus.config.has_gyro:
        return OK
    if bus.starting or not 0 < bus.time_ns - state.time_ns <= bus.config.max_gap_ns:
        watch.heard = watch.others = watch.repeats = state.previous.valid = state.trusted.valid = 0
        state.lively_ns = bus.time_ns
    state.time_ns = bus.time_ns
    _note_readings(bus, state)
    fault = _fault(watch, settings)
    if state.failed:
        _await_recovery(bus, state, settings, fault)
    elif fault != Reason.NONE:
        _fall_back(bus, state, settings, fault)
    state.previous = bus.solution
    return OK
