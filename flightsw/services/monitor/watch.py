"""The monitor's task. When a sensor and the estimate part, decide which is wrong.

A wrong sensor is set aside until it agrees again. A wrong estimate is restarted, and the gyro gets the blame.
It reads this frame's readings, and the innovations that the estimator has put in the reply.
"""

import math
from dataclasses import dataclass

import numpy as np

from flightsw import devices
from flightsw.checks import positive, within
from flightsw.core.bus import MAX_TASKS, first_fresh, raise_event, reading_layout, seconds, send
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import read_fields
from flightsw.kernels import OK, clamp, dot, fill, norm
from flightsw.kernels.ring import ring_entry
from flightsw.protocol.codec import packet_apid, packet_size, packet_time
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import HEADER_BYTES, OVERHEAD_BYTES, Field, Packet
from flightsw.protocol.packets import INNOVATION, SENSOR_FIELD
from flightsw.records import Record, record, round_up
from flightsw.services.handover import restart_estimator
from flightsw.services.monitor import gyro as gyros
from flightsw.services.monitor import sensors as evidence
from flightsw.services.sun_vector import form_sun_vector
from flightsw.services.three_axis import gap_variance, is_gap

SENSOR_STATUS = Packet(
    "sensor_status",
    0x118,
    "The monitor has changed its mind about a sensor. Unlike an event, this is never throttled.",
    (
        SENSOR_FIELD,
        Field("fault", "u1", doc="0 if it is sound again", codes=Reason),
        Field("onset_ns", "i8", unit="ns", doc="when the fault seems to have begun"),
    ),
)
_STATUS_APID, _INNOVATION_APID, _INNOVATION_BYTES = SENSOR_STATUS.apid, INNOVATION.apid, INNOVATION.size
_RESTARTED = Event.RESTARTED.value
# Attitude sigmas in rad. Beyond the first a filter cannot linearise, and beyond the second it has nothing to offer.
_TOO_WIDE, _LOST = 0.1, 0.3
# A restart allows for a bias that many times the one that would just explain the drift.
_BIAS_MARGIN = 2.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """`readings` in a row must be refused to make a fault, or agree to end one.

    After `patience` seconds in which nothing has spoken against it, a sensor that was set aside is followed again.
    """

    readings: int = 8
    patience: float = 300.0

    def __post_init__(self) -> None:
        within(self, "readings", 3, 1_000_000)
        positive(self, "patience")


@entry
def _announce(bus: Record, state: Record, index: int, fault: Reason, onset_ns: int) -> None:
    track, out = state.tracks[index], state.status
    if track.fault != fault.value:
        track.fault = out.fault = fault.value
        out.sensor, out.onset_ns = index, onset_ns
        send(bus, _STATUS_APID, out, bus.time_ns)
        raise_event(bus, Event.SENSOR_RECOVERED if fault == Reason.NONE else Event.SENSOR_FAILED, fault, float(index))


@kernel
def _is_judged(sensor: Record) -> bool:
    return bool(sensor.kind in (devices.VECTOR, devices.ATTITUDE, devices.PHOTODIODES))


@kernel
def _read_readings(bus: Record, state: Record, settings: Record) -> float:
    """Returns the largest turn that the gyro may have got wrong in this frame."""
    slip = 0.0
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        index = min(int(reading.sensor), shape(state.tracks)[0] - 1)
        sensor, track = bus.config.sensors[index], state.tracks[index]
        if reading.kind == devices.PHOTODIODES:
            # A copy, since the estimator may have yet to take it. In the dark they count as silent.
            state.readings[0] = reading
            reading = state.readings[0]
            form_sun_vector(bus, reading)
            if reading.kind == devices.PHOTODIODES:
                continue
        if reading.kind == devices.GYRO:
            slip = max(slip, gyros.note_gyro(bus, state.gyro, sensor, reading, settings))
        elif reading.kind == devices.ATTITUDE or (reading.kind == devices.VECTOR and reading.referenced):
            unknown = settings.unknown[index]
            track.uncalibrated = unknown[0] + unknown[1] * dot(reading.reference, reading.reference)
            evidence.note_reading(bus, sensor, track, reading)
        evidence.note_time(track, reading.time_ns)
    return math.inf if bus.gyro.seen and is_gap(bus.gyro, bus.time_ns - bus.gyro.time_ns) else slip


@kernel
def _read_innovations(bus: Record, state: Record) -> None:
    content, report, at = bus.downlink.content, state.report, 0
    stop = clamp(bus.downlink.length, 0, shape(content)[0])
    gate = float(bus.config.schedule[bus.active % MAX_TASKS].gate)
    while at + _INNOVATION_BYTES <= stop:
        if packet_apid(content, at) == _INNOVATION_APID:
            read_fields(content, at + HEADER_BYTES, report)
            index = min(int(report.sensor), shape(state.tracks)[0] - 1)
            if report.outcome == Outcome.GATED.value or (report.freedom > 0 or report.outcome == Outcome.USED.value):
                evidence.note_innovation(
                    bus.config.sensors[index], state.tracks[index], report, gate, packet_time(content, at)
                )
        at += max(packet_size(content, at), OVERHEAD_BYTES)


@kernel
def _is_heard(bus: Record, state: Record, index: int) -> bool:
    return bool(
        _is_judged(bus.config.sensors[index]) and state.tracks[index].readings > 0 and not state.tracks[index].silent
    )


@entry
def _is_contradicted(bus: Record, state: Record, index: int) -> bool:
    sensors, tracks = bus.config.sensors, state.tracks
    for other in range(shape(tracks)[0]):
        sound = tracks[other].agreed > 0 and not tracks[other].fault and evidence.mean_misfit(tracks[other]) < 0.5
        if other != index and sound and _is_heard(bus, state, other):  # noqa: SIM102 - the cheap tests come first
            if evidence.contradicts(bus.solution, sensors[other], tracks[other], sensors[index], tracks[index]):
                return True
    return False


@entry
def _all_disagree(bus: Record, state: Record) -> bool:
    """There are two sensors or more with nothing wrong in their own readings, and none sides with the estimate."""
    count = 0
    for index in range(shape(state.tracks)[0]):
        track = state.tracks[index]
        if _is_heard(bus, state, index) and not (evidence.repeats_itself(track) or evidence.has_wrong_length(track)):
            if track.agreed > 0:
                return False
            count += 1
    return count > 1


@entry
def _fault_of(bus: Record, state: Record, index: int) -> Reason:
    """Why the sensor, and not the estimate, is the one that is wrong; or NONE."""
    track = state.tracks[index]
    if evidence.repeats_itself(track):
        return Reason.STUCK
    if evidence.has_wrong_length(track):
        return Reason.OUT_OF_RANGE
    if gyros.is_frozen(state.gyro) or _all_disagree(bus, state):
        return Reason.NONE
    if evidence.jumped(track):
        return Reason.JUMPED
    return Reason.CONTRADICTED if _is_contradicted(bus, state, index) else Reason.NONE


@entry
def _set_aside(bus: Record, state: Record, index: int, fault: Reason) -> None:
    track = state.tracks[index]
    _announce(bus, state, index, fault, track.changed_ns if fault == Reason.STUCK else track.agreed_ns)
    track.set_aside, track.suspect_ns, track.first_offset = 1, bus.time_ns, track.offset if track.refused else math.inf
    evidence.forget_innovations(track)


@entry
def _review(bus: Record, state: Record, settings: Record, index: int) -> None:
    """Take back a sensor that was set aside, if it has mended or if nothing better is to be had."""
    track = state.tracks[index]
    stuck = track.fault == Reason.STUCK.value
    if stuck and track.repeats > 0:
        return
    # A coasting estimate grows so uncertain that a sensor may agree with it and be as wrong as ever.
    if stuck or (track.agreed >= settings.readings and track.offset < 0.5 * track.first_offset):
        track.set_aside = track.agreed = 0
        _announce(bus, state, index, Reason.NONE, bus.time_ns)
    elif evidence.has_wrong_length(track) or (bus.solution.valid and _is_contradicted(bus, state, index)):
        track.suspect_ns = bus.time_ns
    elif not (bus.solution.valid and 0.0 <= seconds(bus.time_ns - track.suspect_ns) < settings.patience):
        # Its fault stands, because nothing has shown which of the two was right.
        track.set_aside = track.agreed = 0


@entry
def _blame_gyro(bus: Record, state: Record, settings: Record, index: int) -> None:
    """The estimate has parted from this sensor. Allow for the bias that would have done that."""
    sensor, track = bus.config.sensors[index], state.tracks[index]
    offset = track.offset if track.refused else evidence.angular_noise(sensor, track) * norm(track.average)
    elapsed = max(seconds(bus.time_ns - state.started_ns), seconds(bus.config.period_ns))
    drift = _BIAS_MARGIN * offset / elapsed
    bus.gyro.bias_sigma = drift + norm(bus.solution.bias)
    if bus.config.has_gyro:
        gyros.freeze_repeating_axes(state.gyro, drift)
        position = settings.gyro % shape(state.tracks)[0]
        onset_ns = track.agreed_ns if track.refused else bus.time_ns - evidence.MEMORY * track.interval_ns
        if not state.tracks[position].fault:
            fault = Reason.JUMPED if track.refused and track.abrupt else Reason.DRIFTED
            _announce(bus, state, position, fault, onset_ns)


@kernel
def _judge(bus: Record, state: Record, settings: Record, index: int) -> None:
    track = state.tracks[index]
    if track.set_aside:
        _review(bus, state, settings, index)
    elif evidence.is_stuck(bus.config.sensors[index], track):
        _set_aside(bus, state, index, Reason.STUCK)
    elif bus.solution.valid and (track.refused >= settings.readings or not evidence.mean_misfit(track) < 1.0):
        fault = _fault_of(bus, state, index)
        if fault != Reason.NONE:
            _set_aside(bus, state, index, fault)
        else:
            _blame_gyro(bus, state, settings, index)
            restart_estimator(bus, Reason.GATE if track.refused else Reason.DRIFTED)


@entry
def _follow_restart(bus: Record, state: Record, settings: Record) -> None:
    """Whoever restarted the estimator, what was known of its innovations no longer holds."""
    worst = 0
    for index in range(shape(state.tracks)[0]):
        if state.tracks[index].refused > state.tracks[worst].refused:
            worst = index
    # An estimator may give up before this task has seen enough.
    if 2 < state.tracks[worst].refused < settings.readings and _all_disagree(bus, state):
        _blame_gyro(bus, state, settings, worst)
    for index in range(shape(state.tracks)[0]):
        evidence.forget_innovations(state.tracks[index])
    state.restarts, state.started_ns = bus.events.counts[_RESTARTED], bus.time_ns


@entry
def _judge_gyro(bus: Record, state: Record, settings: Record) -> None:
    """Called while the gyro is in doubt, and once after."""
    index = settings.gyro % shape(state.tracks)[0]
    track, covariance = state.tracks[index], bus.solution.covariance
    frozen = gyros.is_frozen(state.gyro)
    onset_ns = gyros.allow_for_frozen_axes(bus, state.gyro, bus.config.sensors[index])
    heard, agreed = False, evidence.MEMORY
    for other in range(shape(state.tracks)[0]):
        if _is_heard(bus, state, other) and not state.tracks[other].set_aside:
            heard, agreed = True, min(agreed, state.tracks[other].agreed)
    if frozen:
        _announce(bus, state, index, Reason.STUCK, onset_ns)
    elif track.fault == Reason.STUCK.value or (heard and agreed == evidence.MEMORY):
        _announce(bus, state, index, Reason.NONE, bus.time_ns)
    is_back = state.gyro_was_out and not (frozen or track.silent)
    too_wide = is_back and covariance[0] + covariance[2] + covariance[5] > _TOO_WIDE**2
    if bus.solution.valid and (too_wide or (not heard and norm(gap_variance(bus)) > _LOST**2)):
        restart_estimator(bus, Reason.GAP)
    state.gyro_was_out = frozen or track.silent


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    sensors, room = list(vehicle.sensors.values()), round_up(max(len(vehicle.sensors), 1), 4)
    state = record(
        tracks=(evidence.TRACK, room),
        gyro=gyros.GYRO_WATCH,
        time_ns="i8",
        started_ns="i8",
        restarts="u4",
        gyro_was_out="u1",
        readings=(reading_layout(vehicle.widest_reading), 1),
        report=INNOVATION.layout,
        status=SENSOR_STATUS.layout,
    )
    # A Sun sensor falls silent in every eclipse.
    eclipsed = np.zeros(room, "u1")
    eclipsed[: len(sensors)] = [
        isinstance(s, devices.Photodiodes)
        or (isinstance(s, devices.VectorSensor) and s.direction and bool(s.reference))
        for s in sensors
    ]
    unknown = np.zeros((room, 2))
    unknown[: len(sensors)] = [getattr(sensor, "unknown_variances", (0.0, 0.0)) for sensor in sensors]
    gyro = next((position for position, sensor in enumerate(sensors) if isinstance(sensor, devices.Gyro)), 0)
    limit = min((g.range for g in vehicle.sensors_of(devices.Gyro).values() if g.range), default=math.inf)
    # Turning a gyro's reading into body axes and back leaves this share of it as rounding.
    rounding = 4 * float(np.finfo(vehicle.real).eps)
    settings = {"gyro": gyro, "range": limit, "rounding": rounding, "eclipsed": eclipsed, "unknown": unknown}
    return {"state": state, "settings": vars(options) | settings}


@task(stage=Stage.MONITOR, settings=Options, boot=_boot, packets=(SENSOR_STATUS,))
def step(bus: Record, state: Record, settings: Record) -> int:
    tracks = state.tracks
    if bus.starting or not 0 < bus.time_ns - state.time_ns <= bus.config.max_gap_ns:
        gyros.forget_gyro(state.gyro)
        fill(bus.gyro.fault_noise, 0.0)
        state.started_ns = bus.time_ns
    state.time_ns = bus.time_ns
    slip = _read_readings(bus, state, settings)
    _read_innovations(bus, state)
    set_aside = 0
    for index in range(shape(tracks)[0]):
        track = tracks[index]
        track.gyro_slip = max(track.gyro_slip, slip)
        silent = evidence.is_silent(bus, track)
        if silent and not track.silent and not settings.eclipsed[index]:
            raise_event(bus, Event.SENSOR_SILENT, Reason.NONE, float(index))
        track.silent = silent
        if _is_heard(bus, state, index):
            _judge(bus, state, settings, index)
        set_aside |= int(track.set_aside != 0) << index
    if bus.events.counts[_RESTARTED] != state.restarts:
        _follow_restart(bus, state, settings)
    gyro = tracks[settings.gyro % shape(tracks)[0]]
    if bus.config.has_gyro and (gyro.fault or gyro.silent or state.gyro_was_out or gyros.is_frozen(state.gyro)):
        _judge_gyro(bus, state, settings)
    bus.set_aside = set_aside
    return OK
