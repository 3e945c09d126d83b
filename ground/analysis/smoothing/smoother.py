"""From a scenario and its readings to smoothed estimates and their summary."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Gyro, MountedSensor, VectorSensor
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS, BIAS_FIELD, RATE_FIELD
from ground.analysis.smoothing.arc import Arc, arcs, sensor_axes, usable
from ground.analysis.smoothing.gyro import smooth_axis
from ground.analysis.smoothing.solver import MISFIT_RATIO, Fit, Solver
from ground.data.errors import InputError, RunError
from ground.data.readings import Channel
from ground.data.tables import QUATERNION, Table, join, length, spread
from ground.environment.references import with_references
from ground.scenario import Scenario
from ground.scenario.smooth import SmoothSettings

MODEL_ERROR: Final = ("model_error_x", "model_error_y", "model_error_z")
# s^3/rad^2: the rate of a quiet satellite wanders by about 3e-7 rad/s in a second.
_QUIET_WEIGHT: Final = 1e13


@dataclass(frozen=True)
class Smoothed:
    estimates: Table
    summary: dict[str, Any]


def smooth(scenario: Scenario, channels: Mapping[str, Channel]) -> Smoothed:
    """The minimum-model-error estimate at each time at which there is a reading."""
    settings = scenario.smooth
    kinds = (VectorSensor, AttitudeSensor, Gyro) if settings.use_gyro else (VectorSensor, AttitudeSensor)
    sensors: dict[str, MountedSensor] = {
        name: sensor for name, sensor in scenario.sensors.items() if isinstance(sensor, kinds) and channels.get(name)
    }
    if all(isinstance(sensor, Gyro) for sensor in sensors.values()):
        raise InputError("smooth needs readings of a vector sensor or an attitude sensor, and the logs have none")
    good = {name: usable(with_references(scenario, name, channels[name]), sensor) for name, sensor in sensors.items()}
    summary: dict[str, Any] = {"scenario": scenario.name, "status": "complete", "order": settings.order, "notes": []}
    gyro, rates = None, None
    for name, sensor in sensors.items():
        if isinstance(sensor, Gyro) and (channel := good.pop(name)):
            gyro, rates = sensor, _body_rates(sensor, channel, settings, summary)
    if gyro is None and settings.gyro_weight != "off":
        raise InputError("smooth.gyro_weight is set, but no gyro readings are in use")

    solved: list[tuple[Arc, Fit]] = []
    tables, summary["arcs"] = [], []
    for arc in arcs(sensors, good, rates, scenario.flight.max_gap_ns):
        own = settings if not solved else replace(settings, first_attitude=None, first_rate=None)
        solver, has_gyro = Solver(arc, own), bool(arc.samples["gyro"].any())
        with np.errstate(all="ignore"):
            fit, has_root = _solve(solver, own, gyro if has_gyro else None)
            sigmas = solver.sigmas(fit)
        if not np.isfinite(fit.cost):
            raise RunError("the fit is not finite: check the units of the readings and of the sensors' noise")
        solved.append((arc, fit))
        tables.append(_table(arc, fit.track, sigmas, own.order, has_gyro))
        summary["arcs"].append(_arc_summary(arc, fit, solver, has_root) | {"observable": sigmas is not None})
    if not solved:
        raise InputError("smooth needs usable readings at two times or more, no further apart than flight.max_gap")
    estimates = join(tables)
    summary |= {"estimates": length(estimates), "sensors": _sensor_summaries(list(good), channels, solved)}
    summary["residual_ratio"] = _ratio([(fit.squares[fit.used], arc.freedom[fit.used]) for arc, fit in solved])
    summary["notes"] += _notes(summary["arcs"], estimates["time_ns"], rates, scenario.flight.max_gap_ns)
    return Smoothed(estimates, summary)


def _body_rates(gyro: Gyro, channel: Channel, settings: SmoothSettings, summary: dict[str, Any]) -> Channel:
    """Smoothed if the settings say so, which is then noted in `summary`."""
    channel = channel[np.diff(channel.time_ns, prepend=channel.time_ns[0] - 1) > 0]
    rates = channel.values
    if settings.gyro_weight != "off" and len(channel) > 1:
        dt = np.diff(channel.time_ns) / NANOSECONDS
        weight = None if isinstance(settings.gyro_weight, str) else settings.gyro_weight
        axes = [smooth_axis(dt, rates[:, i], noise, weight) for i, noise in enumerate(gyro.axis_noise)]
        rates = np.column_stack([axis.rates for axis in axes])
        keys = ("weight", "residual_ratio", "has_root")
        summary["gyro_smoother"] = {key: [getattr(axis, key) for axis in axes] for key in keys}
        summary["notes"] += [
            f"gyro axis {name}: {_no_root(axis.residual_ratio, axis.weight)}"
            for name, axis in zip("xyz", axes, strict=True)
            if axis.has_root is False
        ]
    return Channel(channel.time_ns, rates @ sensor_axes(gyro))


def _solve(solver: Solver, settings: SmoothSettings, gyro: Gyro | None) -> tuple[Fit, bool | None]:
    """The fit, and whether the constraint has a root; None if the weight did not come from the constraint."""
    if not isinstance(settings.weight, str):
        return solver.cold_start(settings.weight), None
    if settings.weight == "constraint" or settings.order == 1 or (gyro and not gyro.bias_walk):
        return solver.constrained()
    fit = solver.cold_start(gyro.bias_walk**-2 if gyro else _QUIET_WEIGHT)
    return (fit, None) if fit.ratio <= MISFIT_RATIO else solver.constrained(fit)


def _table(arc: Arc, track: Array, sigmas: Array | None, order: int, has_gyro: bool) -> Table:
    dt, b = arc.samples["dt"][:-1, None], track["b"]
    # The track has the mean rate of each interval, and a row is valid at its own time.
    means = (arc.samples["gyro"] + b)[:-1]
    between = (means[:-1] * dt[1:] + means[1:] * dt[:-1]) / (dt[:-1] + dt[1:])
    model_error = np.vstack([np.diff(b, axis=0) / dt if order == 2 else b[:-1], np.zeros(3)])
    table = {"time_ns": arc.time_ns, **spread(QUATERNION, track["q"])}
    table |= spread(RATE_FIELD.columns, np.vstack([means[0], between, means[-1]]))
    if has_gyro and order == 2:
        table |= spread(BIAS_FIELD.columns, -b)
    table |= spread(MODEL_ERROR, model_error)
    states = [*ATTITUDE_ERRORS, *(() if order == 1 else BIAS_FIELD.columns if has_gyro else RATE_FIELD.columns)]
    sigmas = np.full((len(b), 6), np.nan) if sigmas is None else sigmas
    return table | spread([f"sigma_{name}" for name in states], sigmas[:, : len(states)])


def _arc_summary(arc: Arc, fit: Fit, solver: Solver, has_root: bool | None) -> dict[str, Any]:
    return {
        "start": int(arc.time_ns[0]) / NANOSECONDS,
        "end": int(arc.time_ns[-1]) / NANOSECONDS,
        "weight": fit.weight,
        "has_root": has_root,
        "residual_ratio": fit.ratio,
        "cost": fit.cost,
        "converged": fit.converged,
        "iterations": solver.iterations,
        "starts": solver.starts,
    }


def _ratio(parts: list[tuple[Array, Array]]) -> float:
    """Of pairs of squares and their degrees of freedom."""
    return float(sum(squares.sum() for squares, _ in parts) / sum(freedom.sum() for _, freedom in parts))


def _sensor_summaries(
    names: list[str], channels: Mapping[str, Channel], solved: list[tuple[Arc, Fit]]
) -> dict[str, Any]:
    summaries = {}
    for position, name in enumerate(names):
        own = [(arc, fit, arc.readings["sensor"] == position) for arc, fit in solved]
        parts = [(fit.squares[rows & fit.used], arc.freedom[rows & fit.used]) for arc, fit, rows in own]
        sent, fitted = len(channels[name]), sum(int(rows.sum()) for _, _, rows in own)
        used = sum(len(squares) for squares, _ in parts)
        reasons = {reason: count for reason, count in (("gated", fitted - used), ("unusable", sent - fitted)) if count}
        summaries[name] = {"sent": sent, "used": used, "rejected": sent - used, "reasons": reasons}
        if used:
            summaries[name]["residual_ratio"] = _ratio(parts)
    return summaries


def _no_root(ratio: float, weight: float) -> str:
    cause = (
        "even the stiffest model leaves residuals smaller than the noise"
        if ratio < 1
        else "even the loosest model leaves residuals larger than the noise"
    )
    return f"the covariance constraint has no root, because {cause} (ratio {ratio:.4g}); the weight is {weight:.3g}"


def _notes(summaries: list[dict[str, Any]], time_ns: Array, rates: Channel | None, max_gap_ns: int) -> list[str]:
    notes = []
    for arc in summaries:
        faults = {
            _no_root(arc["residual_ratio"], arc["weight"]): arc["has_root"] is False,
            "the residuals are too large for the noise: the weight is too high, a sensor's noise, mount or "
            "reference is wrong, or this is a false minimum": arc["residual_ratio"] > MISFIT_RATIO,
            "the iterations did not converge": not arc["converged"],
            "the readings leave part of the attitude or rate undetermined, so there are no sigmas": not arc[
                "observable"
            ],
        }
        where = f"{arc['start']:,g} to {arc['end']:,g} s: " if len(summaries) > 1 else ""
        notes += [where + text for text, found in faults.items() if found]
    if rates and len(rates) > 1:
        silences = np.diff(rates.time_ns, prepend=time_ns[0], append=time_ns[-1])
        if len(summaries) == 1 and silences.max() > min(max_gap_ns, 10 * np.median(silences)):
            notes.append(f"the gyro is silent for up to {silences.max() / NANOSECONDS:,g} s, where one rate is held")
    return notes
