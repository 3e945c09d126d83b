"""From a scenario and its readings to smoothed estimates and their summary."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Final, Literal

import numpy as np

from flightsw.core.spacecraft import Spacecraft
from flightsw.devices import AttitudeSensor, Photodiodes, VectorSensor
from flightsw.records import Array
from ground.analysis.screening.readings import GyroReadings, find_gyro
from ground.analysis.screening.traces import ResidualTraces
from ground.analysis.screening.verdict import fit_verdict
from ground.analysis.smoothing.arc import Arc, Source, arcs
from ground.analysis.smoothing.kalman.estimator import solve_kalman
from ground.analysis.smoothing.model_error.estimator import body_rates, solve_model_error
from ground.analysis.smoothing.solved import Solved
from ground.analysis.smoothing.sources import Gathered, gather
from ground.data.errors import InputError, RunError
from ground.data.readings import Channel
from ground.data.tables import Table, join, length
from ground.scenario import Scenario
from ground.scenario.smooth import SmoothSettings

# Euler's equations hold its rate constant, but for the torque, which is found from the readings.
_ROUND_BODY: Final = Spacecraft(inertia=(1.0, 1.0, 1.0), torque_noise=3e-7)


@dataclass(frozen=True)
class Smoothed:
    estimates: Table
    summary: dict[str, Any]
    residuals: ResidualTraces


def smooth(scenario: Scenario, channels: Mapping[str, Channel]) -> Smoothed:
    """The estimate at each time at which there is a reading."""
    settings = scenario.smooth
    kinds = VectorSensor | AttitudeSensor | Photodiodes
    names = [name for name, sensor in scenario.sensors.items() if isinstance(sensor, kinds) and channels.get(name)]
    if not names:
        raise InputError("smooth needs readings of a vector sensor or an attitude sensor, and the logs have none")
    gyro = find_gyro(scenario, channels) if settings.use_gyro else None
    method = _method(scenario, gyro is not None)
    summary: dict[str, Any] = {"scenario": scenario.name, "status": "complete", "method": method}
    summary |= {"order": settings.order if method == "model-error" else 2, "notes": []}
    gyro = body_rates(gyro, settings, summary) if gyro and method == "model-error" else gyro
    gathered = {name: gather(scenario, name, channels[name], method != "model-error") for name in names}
    sources = [source for device in gathered.values() for source in device.sources]

    solved: list[Solved] = []
    traces = ResidualTraces()
    for arc in arcs(sources, gyro.channel if gyro else None, scenario.flight.max_gap_ns):
        own = replace(settings, first_attitude=None, first_rate=None) if solved else settings
        solved.append(_solve(scenario, replace(own, method=method), arc, sources, gyro, traces))
    if not solved:
        raise InputError("smooth needs usable readings at two times or more, no further apart than flight.max_gap")
    estimates = join(part.table for part in solved) if len(solved) > 1 else solved[0].table
    tallies, owners = np.sum([part.tallies for part in solved], axis=0), np.array([source.name for source in sources])
    summary |= {"arcs": [part.summary for part in solved], "estimates": length(estimates)}
    summary["sensors"] = {name: _sensor_summary(gathered[name], tallies[owners == name]) for name in names}
    summary["residual_ratio"] = _ratio(tallies)
    findings = [finding for device in gathered.values() for finding in device.findings]
    findings += [finding for part in solved for finding in part.findings]
    uneasy = any(part.summary.get("gyro_noise_factor", 1) > 1 for part in solved)
    del arc, sources, gathered, gyro
    verdict = fit_verdict(scenario, channels, findings, estimates["time_ns"], uneasy)
    return Smoothed(estimates, {"verdict": verdict} | summary, traces)


def _method(scenario: Scenario, has_gyro: bool) -> Literal["kalman", "euler", "model-error"]:
    """A key that only minimum model error has is a choice of that method."""
    settings = scenario.smooth
    if not has_gyro and (settings.gyro_weight != "off" or settings.method == "kalman"):
        key = 'method is "kalman"' if settings.method == "kalman" else "gyro_weight is set"
        raise InputError(f"smooth.{key}, but no gyro readings are in use")
    if settings.method == "euler" and not scenario.spacecraft:
        raise InputError('smooth.method is "euler", which needs spacecraft.inertia')
    if settings.method != "auto":
        return settings.method
    if has_gyro:
        return (
            "kalman" if (settings.order, settings.weight, settings.gyro_weight) == (2, "auto", "off") else "model-error"
        )
    return "euler" if scenario.spacecraft and settings.order == 2 else "model-error"


def _solve(
    scenario: Scenario,
    settings: SmoothSettings,
    arc: Arc,
    sources: list[Source],
    gyro: GyroReadings | None,
    traces: ResidualTraces,
) -> Solved:
    """An arc in which the gyro is never read is solved as if there were none."""
    gyro = gyro.between(*arc.time_ns[[0, -1]].tolist()) if gyro else None
    with np.errstate(all="ignore"):
        if settings.method == "model-error":
            solved = solve_model_error(arc, sources, settings, gyro, traces)
        else:
            carrier = gyro if gyro and settings.method == "kalman" else scenario.spacecraft or _ROUND_BODY
            solved = solve_kalman(arc, sources, settings, carrier, traces)
    if not (np.isfinite(solved.summary["cost"]) and np.isfinite(solved.table["qw"]).all()):
        raise RunError("the fit is not finite: check the units of the readings and of the sensors' noise")
    if not solved.tallies[:, 1].any() and settings.gate < 1:
        raise InputError(f"smooth.gate is {settings.gate:g} sigma, which leaves out every reading")
    start, end = arc.seconds(0, len(arc.samples))
    return replace(
        solved, summary={"start": start, "end": end, "residual_ratio": _ratio(solved.tallies)} | solved.summary
    )


def _ratio(tallies: Array) -> float:
    *_, squares, freedom = tallies.sum(axis=0)
    return float(squares / max(freedom, 1))


def _sensor_summary(device: Gathered, tallies: Array) -> dict[str, Any]:
    fitted, used, faulty = map(int, tallies.sum(axis=0)[:3])
    reasons = {"gated": fitted - used - faulty, "unusable": device.sent - sum(device.reasons.values()) - fitted}
    reasons = {reason: count for reason, count in (reasons | device.reasons | {"faulty": faulty}).items() if count}
    summary = {"sent": device.sent, "used": used, "rejected": device.sent - used, "reasons": reasons}
    return summary | ({"residual_ratio": _ratio(tallies)} if used else {})
