"""Attitude, gyro bias and every sensor's misalignment, by the square-root two-stage filter.

Stage one has the attitude error and the bias error. The parameters are the errors of the mounts,
as rotation vectors in body axes. After each reading the estimate moves into the attitude, the bias
and the mounts themselves, so the next reading is linearised about the best that is known.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import positive, within
from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from flightsw.estimators.attitude.measurement import (
    MEASUREMENT,
    angle_walk_variance,
    check_observable,
    error_names,
    linearise,
)
from flightsw.estimators.attitude.mekf_steps import allow_for_gap, apply_correction, publish_with_covariance
from flightsw.kernels.linalg import all_finite, clamp, fill, inner, set_diagonal, store
from flightsw.kernels.quaternion import (
    attitude_matrix,
    compose,
    conjugate,
    from_rotation_vector,
    normalise,
    quaternion,
    rate_jacobian,
    to_rotation_vector,
)
from flightsw.kernels.two_stage import (
    two_stage_covariance,
    two_stage_layout,
    two_stage_predict,
    two_stage_test,
    two_stage_update,
)
from flightsw.kernels.vector import norm, scale
from flightsw.models.kinematics import attitude_at
from flightsw.records import REAL, Layout, Record, doubles, record

_STATES = 6
# A sensor is on probation until this many of its readings have been used.
_PROBATION = 10
_REFUSALS_ON_PROBATION = 3
# The prior's width after each failed probation. One failure is put down to an outlier, more to a prior that
# is too narrow. If none of these helps, the sensor is broken: the filter goes on and gates it.
_WIDENINGS = (1.0, 1.0, 8.0, 64.0, 1.0)
_LAST_TRY = len(_WIDENINGS) - 1
# The first fix contains the misalignments, so it counts for little: its sigma is at least this many of theirs.
_FIRST_FIX_SIGMAS = 16.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """`misalignment_sigma` is in rad about each axis, `gate` in sigma, and `rate_sigma` in rad/s."""

    misalignment_sigma: float = math.radians(math.hypot(60, 10) / 3600)
    gate: float = 5.0
    max_refused: int = 20
    rate_sigma: float = 2e-3

    def __post_init__(self) -> None:
        within(self, "misalignment_sigma", 1e-9, 0.1)
        within(self, "max_refused", 1, 1_000_000_000)
        positive(self, "gate", "rate_sigma")


def _state(sensors: int) -> Layout:
    parameters = 3 * sensors
    covariances = (_STATES + parameters) * (_STATES + parameters + 1) // 2
    return record(
        stages=two_stage_layout(_STATES, parameters, rows=3),
        sensors=(record(mount=(REAL, 4), used="i8", refused="i8"), sensors),
        has_mounts="u1",
        failures="i8",
        doubt="i8",
        measurement=MEASUREMENT,
        transition=(REAL, _STATES, _STATES),
        noise_root=(REAL, _STATES, _STATES),
        rows=(REAL, 3, _STATES),
        parameter_rows=(REAL, 3, parameters),
        # The same bytes as the telemetry packet, which gives each sensor's three a name.
        out=doubles(q=4, rate=3, bias=3, misalignments=parameters, covariance=covariances),
    )


@p.kernel
def _begin_probation(state: Record) -> None:
    for i in range(p.shape(state.sensors)[0]):
        state.sensors[i].used = state.sensors[i].refused = 0


@p.entry
def _start(bus: Record, state: Record, settings: Record) -> None:
    """Start stage one afresh. The mounts and stage two carry on, unless they have been given up."""
    stages, covariance = state.stages, bus.solution.covariance
    sigma = settings.misalignment_sigma * _WIDENINGS[clamp(state.failures, 0, _LAST_TRY)]
    if not state.has_mounts:
        state.has_mounts = 1
        set_diagonal(stages.parameter_root, sigma)
        _begin_probation(state)
        for i in range(p.shape(state.sensors)[0]):
            store(state.sensors[i].mount, settings.mounts[i])
    fill(stages.x, 0.0)
    fill(stages.z, 0.0)
    set_diagonal(stages.coupling, 0.0)
    set_diagonal(stages.root, p.first_bias_sigma(bus, settings.bias_sigma))
    margin = _FIRST_FIX_SIGMAS * sigma
    set_diagonal(stages.root[:3, :3], math.sqrt(covariance[0] + covariance[2] + covariance[5] + margin * margin))
    state.doubt = 0


@p.entry
def _predict(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    dt = p.advance(bus, time_ns)
    if not dt > 0.0:
        return
    turned = scale(bus.solution.rate, dt)
    rotation, coupling = attitude_matrix(from_rotation_vector(turned)), rate_jacobian(turned)
    held = p.held_rate_noise(bus.gyro, time_ns, settings.rate_sigma)
    walked = settings.walk * math.sqrt(dt)
    set_diagonal(state.transition, 1.0)
    set_diagonal(state.noise_root, walked)
    for i in range(3):
        for j in range(3):
            state.transition[i, j] = rotation[i][j]
            state.transition[i, 3 + j] = -dt * coupling[i][j]
        state.noise_root[i, i] = math.sqrt((settings.noise[i] + held[i]) * dt + walked * walked * dt * dt / 12.0)
        state.noise_root[i, 3 + i] = -0.5 * dt * walked
    two_stage_predict(state.stages, state.transition, None, None, state.noise_root)


@p.kernel
def _relinearise(solution: Record, state: Record) -> None:
    x, z = state.stages.x, state.stages.z
    apply_correction(solution, x, True)
    for i in range(p.shape(state.sensors)[0]):
        mount = state.sensors[i].mount
        store(mount, normalise(compose(from_rotation_vector((z[3 * i], z[3 * i + 1], z[3 * i + 2])), mount)))
    fill(x, 0.0)
    fill(z, 0.0)


@p.kernel
def _allow_for_curvature(stages: Record, seen: Record, slot: int) -> None:
    """The rows miss terms as large as the square of the mount's error. Under a wide prior those exceed the noise."""
    square = 0.0
    for i in range(3):
        square += inner(stages.parameter_root[3 * slot + i], stages.parameter_root[3 * slot + i])
    size = max(norm(seen.rows[0]), norm(seen.rows[1]), norm(seen.rows[2]))
    for axis in range(3):
        seen.variance[axis] += (size * square) * (size * square)


@p.entry
def _update(bus: Record, state: Record, settings: Record, reading: Record, slot: int) -> bool:
    """Use a reading of the sensor in `slot`, or refuse it in both stages and all three axes."""
    stages, seen = state.stages, state.measurement
    linearise(bus, reading, attitude_at(bus.solution, reading.time_ns), state.sensors[slot].mount, seen)
    _allow_for_curvature(stages, seen, slot)
    set_diagonal(state.rows, 0.0)
    set_diagonal(state.parameter_rows, 0.0)
    for axis in range(3):
        for i in range(3):
            # To the sensor, a turn of its mount is a turn of the body.
            state.rows[axis, i] = state.parameter_rows[axis, 3 * slot + i] = seen.rows[axis, i]
    square = two_stage_test(stages, state.rows, state.parameter_rows, seen.residual, seen.variance)
    set_aside = p.is_set_aside(bus, reading)
    used = bool(square <= settings.gate * settings.gate) and not set_aside
    outcome = p.Outcome.USED if used else p.Outcome.SET_ASIDE if set_aside else p.Outcome.GATED
    p.report_innovation(bus, reading, outcome, stages.innovation, stages.variance, square)
    if used:
        for axis in range(3):
            row, parameter_row = state.rows[axis], state.parameter_rows[axis]
            two_stage_update(stages, row, parameter_row, seen.residual[axis], seen.variance[axis], math.inf)
        _relinearise(bus.solution, state)
    return used


@p.kernel
def _locked_out(state: Record, settings: Record, slot: int, used: bool) -> bool:
    """Count a verdict, and say whether the filter has believed something wrong and must start again.

    A gate cannot judge a sensor's first reading. If that was an outlier, the good ones after it are refused.
    """
    sensor = state.sensors[slot]
    if used:
        sensor.used = clamp(sensor.used, 0, _PROBATION) + 1
        state.doubt = clamp(state.doubt, 1, settings.max_refused) - 1
        return False
    if sensor.used < _PROBATION and 0 <= state.failures < _LAST_TRY:
        sensor.refused += 1
        if sensor.refused < _REFUSALS_ON_PROBATION or sensor.refused <= sensor.used:
            return False
        state.failures += 1
        state.has_mounts = 0
        return True
    state.doubt = clamp(state.doubt, 0, settings.max_refused) + 1
    if state.doubt < settings.max_refused:
        return False
    # Most readings are refused, so blame the attitude. If the mounts are at fault, probation will show it.
    state.failures = 0
    _begin_probation(state)
    return True


@p.entry
def _publish(bus: Record, state: Record, settings: Record) -> None:
    out = state.out
    for i in range(_STATES + p.shape(out.misalignments)[0]):
        for j in range(i + 1):
            out.covariance[i * (i + 1) // 2 + j] = two_stage_covariance(state.stages, i, j)
    for i in range(p.shape(state.sensors)[0]):
        moved = to_rotation_vector(compose(quaternion(state.sensors[i].mount), conjugate(settings.mounts[i])))
        for axis in range(3):
            out.misalignments[3 * i + axis] = moved[axis]
    allow_for_gap(bus, out)
    if all_finite(out.misalignments):
        publish_with_covariance(bus, out)
    else:
        p.restart_estimator(bus, p.Reason.NOT_FINITE)
    state.has_mounts = bus.solution.valid


def _boot(options: Options, vehicle: p.Vehicle) -> dict[str, Any]:
    check_observable(vehicle)
    _, gyro = vehicle.only(Gyro)
    aligned = {name: s for name, s in vehicle.sensors.items() if isinstance(s, VectorSensor | AttitudeSensor)}
    fields = [
        p.Field(f"{name.replace('-', '_')}_misalignment", count=3, unit="rad", doc=f"turn of {name}'s mount, body axes")
        for name in aligned
    ]
    if len({field.name for field in fields}) < len(fields):
        raise ValueError("two sensors' names differ only by - and _, so their telemetry would share a name")
    mounts = np.array([sensor.mount for sensor in aligned.values()])
    settings = vars(options) | {
        "noise": angle_walk_variance(gyro, vehicle),
        "walk": gyro.bias_walk,
        "bias_sigma": gyro.bias_sigma,
        "mounts": mounts / np.linalg.norm(mounts, axis=1, keepdims=True),
        "slots": np.array([list(aligned).index(name) if name in aligned else 0 for name in vehicle.sensors], "u1"),
    }
    errors = error_names("attitude", "bias", *(field.name for field in fields))
    telemetry = (*p.ATTITUDE_FIELDS, *fields)
    return {
        "state": _state(len(aligned)),
        "settings": settings,
        "telemetry": telemetry,
        "errors": errors,
        "gate": options.gate,
    }


@p.estimator(settings=Options, boot=_boot)
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        _start(bus, state, settings)
    for _ in range(p.reading_quota(bus)):
        if not p.reading_is_ready(bus):
            break
        reading = p.take_reading(bus)
        _predict(bus, state, settings, reading.time_ns)
        # Only this filter knows the mounts well enough to test a reading that is set aside.
        set_aside = p.is_set_aside(bus, reading) and (reading.kind == p.ATTITUDE or reading.referenced != 0)
        if set_aside or p.observes_attitude(bus, reading):
            position = min(int(reading.sensor), p.shape(settings.slots)[0] - 1)
            slot = min(int(settings.slots[position]), p.shape(state.sensors)[0] - 1)
            used = _update(bus, state, settings, reading, slot)
            if not set_aside and _locked_out(state, settings, slot, used):
                p.restart_estimator(bus, p.Reason.GATE)
                return p.OK
    _publish(bus, state, settings)
    return p.OK
