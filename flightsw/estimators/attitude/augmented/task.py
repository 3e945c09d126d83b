"""The filter as a task: its step, made of the parts that this vehicle needs, and its memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.devices import Gyro, Photodiodes
from flightsw.estimators.attitude.augmented.correct import correct, report
from flightsw.estimators.attitude.augmented.learned import keep_learned, start
from flightsw.estimators.attitude.augmented.measure import (
    attitude_variance,
    measure_attitude,
    measure_photodiodes,
    measure_vector,
    no_photodiodes,
)
from flightsw.estimators.attitude.augmented.predict import first_driver, predict_by_euler, predict_by_gyro
from flightsw.estimators.attitude.augmented.states import CORE, States
from flightsw.estimators.attitude.mekf_steps import has_reading
from flightsw.kernels.rows import row_product
from flightsw.models.rigid_body import ACTUATION
from flightsw.records import Record, record

# Past this variance of the attitude, in rad^2, no reading can be linearised, and acquisition is the better start.
_LOST = 1.0


@p.entry
def _publish(bus: Record, state: Record, settings: Record, out: Record) -> None:
    root, n = state.root, p.shape(state.root)[0]
    count, drivers = n - CORE, first_driver(state, settings)
    # Telemetry is in doubles, which a small processor converts slowly, so nothing is read back from it.
    total = 0.0
    for i in range(count):
        value, sigma = settings.known[i] + state.values[i], math.sqrt(row_product(root, i, root, i))
        if not settings.use_gyro and settings.drivers >= 0 and drivers <= i < drivers + 3:
            value = settings.known[i] * math.exp(state.values[i])
            sigma *= value
        out.numbers[i], out.numbers[count + i] = value, sigma
        total += value + sigma
    # Telemetry has the attitude first, and the root has it last.
    unseen = p.gap_variance(bus)
    for i in range(CORE):
        for j in range(i + 1):
            term = row_product(root, count + (i + 3) % CORE, root, count + (j + 3) % CORE)
            if i < 3:
                term += unseen[i] if i == j and settings.use_gyro else 0.0
                bus.solution.covariance[i * (i + 1) // 2 + j] = term
            out.numbers[2 * count + i * (i + 1) // 2 + j] = term
            total += term
    if math.isfinite(total):
        p.publish_estimate(bus, out)
    else:
        p.restart_estimator(bus, p.Reason.NOT_FINITE)


@functools.cache
def _step_for(predict: Callable[..., None], measure_light: Callable[..., int]) -> Callable[..., int]:
    def step(bus: Record, memory: Record, settings: Record) -> int:
        state = memory.filter
        if bus.starting:
            start(bus, state, settings)
        for _ in range(p.reading_quota(bus)):
            if not has_reading(bus, settings):
                break
            reading, count = p.take_reading(bus), 0
            predict(bus, state, settings, reading.time_ns)
            # Only this filter knows the calibration well enough to test a vector that is set aside.
            set_aside = p.is_set_aside(bus, reading)
            if reading.kind == p.PHOTODIODES and reading.referenced:
                count = measure_light(bus, state, settings, reading)
            elif (set_aside and reading.referenced) or p.observes_attitude(bus, reading):
                is_vector = reading.kind == p.VECTOR
                count = (
                    measure_vector(bus, state, settings, reading)
                    if is_vector
                    else measure_attitude(bus, state, reading)
                )
            if count:
                report(bus, state, reading, count, correct(bus, state, settings, count, set_aside))
        if not (settings.use_gyro or p.waiting_count(bus)):
            predict(bus, state, settings, bus.time_ns)
        if state.refused >= settings.max_refused or attitude_variance(state.root) > _LOST:
            p.restart_estimator(bus, p.Reason.GATE)
            return p.OK
        keep_learned(bus, state, settings)
        _publish(bus, state, settings, memory.out)
        return p.OK

    return step


def _motion(vehicle: p.Vehicle, gyro: Gyro | None) -> dict[str, Any]:
    """Settings. With neither a gyro nor an inertia the body is a sphere, whose rate stays as it is."""
    if gyro:
        return {"axes": gyro.to_body.T, "to_body": gyro.to_body @ np.linalg.inv(gyro.known_matrix)}
    if not (body := vehicle.spacecraft):
        return {"moments": np.ones(3), "axes": np.eye(3), "actuated": 0.0}
    moments, axes = body.principal
    return {"moments": moments, "axes": axes, "actuated": 1.0, "walk": body.noise, "first_sigma": body.rate_sigma}


def augmented_parts(vehicle: p.Vehicle, gyro: Gyro | None, settings: dict[str, Any]) -> dict[str, Any]:
    """What `mekf` boots with in place of its own parts. `settings` are its own."""
    states, lit = States(vehicle, gyro), bool(vehicle.sensors_of(Photodiodes))
    return {
        "step": _step_for(
            predict_by_gyro if gyro else predict_by_euler, measure_photodiodes if lit else no_photodiodes
        ),
        "state": record(filter=states.filter, out=states.out),
        "settings": settings | states.settings | _motion(vehicle, gyro),
        "telemetry": states.telemetry,
        "provides": states.sections | ({} if gyro else ACTUATION),
        "needs": ("acquisition", "orbit") if lit else ("acquisition",),
        "searches": False,
    }
