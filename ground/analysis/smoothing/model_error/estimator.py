"""One arc by minimum model error: the choice of weight, the table, and the reasons to doubt it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS, BIAS_FIELD, RATE_FIELD
from ground.analysis.screening.misfits import BURST, misfits
from ground.analysis.screening.readings import GyroReadings
from ground.analysis.screening.signs import covered, late, runs
from ground.analysis.screening.traces import ResidualTraces
from ground.analysis.smoothing.arc import Arc, Source, sensor_axes
from ground.analysis.smoothing.model_error.gyro import smooth_axis
from ground.analysis.smoothing.model_error.solver import MISFIT_RATIO, TRUSTED_RATIO, Fit, Solver
from ground.analysis.smoothing.one_vector import one_vector_findings
from ground.analysis.smoothing.solved import Solved, tally, trace_residuals, track_table
from ground.analysis.verdict import Finding
from ground.data.readings import Channel
from ground.data.tables import spread
from ground.scenario.smooth import SmoothSettings

# s^3/rad^2: the rate of a quiet satellite wanders by about 3e-7 rad/s in a second.
_QUIET_WEIGHT: Final = 1e13
_HARMLESS_DRIFT: Final = 1.5  # sigmas of the attitude, within the averaging time
_REACH: Final = 3.0  # averaging times, over which a bad reading pulls the fit


def body_rates(readings: GyroReadings, settings: SmoothSettings, summary: dict[str, Any]) -> GyroReadings:
    """Smoothed if the settings say so, which is then noted in `summary`."""
    gyro, channel, rates = readings.sensor, readings.channel, readings.channel.values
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
    return replace(readings, channel=Channel(channel.time_ns, rates @ sensor_axes(gyro)))


def solve_model_error(
    arc: Arc, sources: Sequence[Source], settings: SmoothSettings, gyro: GyroReadings | None, traces: ResidualTraces
) -> Solved:
    """The `gyro`'s channel has this arc's `body_rates`."""
    if gyro:
        # A reading covers the interval that ends at its time. After the last, its rate is held.
        own = np.minimum(np.searchsorted(gyro.channel.time_ns, arc.time_ns, "right"), len(gyro.channel) - 1)
        arc.samples["gyro"] = gyro.channel.values[own]
    solver = Solver(arc, settings)
    fit, has_root = _solve(solver, settings, gyro.sensor if gyro else None)
    sigmas, residuals = solver.sigmas(fit), solver.residuals(fit)
    summary = {"weight": fit.weight, "has_root": has_root, "cost": fit.cost, "converged": fit.converged}
    summary |= {"iterations": solver.iterations, "starts": solver.starts, "observable": sigmas is not None}
    averaging = solver.averaging_time(fit.weight)
    del solver
    names = [source.name for source in sources]
    trace_residuals(traces, arc, sources, residuals, fit.used)
    findings = [*_doubts(arc, fit, summary), *_misfits(arc, names, fit, residuals, _REACH * averaging)]
    if gyro and sigmas is not None:
        findings += _gyro_doubts(arc, gyro, sigmas, averaging)
    if not gyro and sigmas is not None:
        findings += one_vector_findings(arc, fit.used, _REACH * averaging)
    del residuals

    b, with_bias = fit.track["b"], bool(gyro) and settings.order == 2
    model_error = np.diff(b, axis=0) / arc.samples["dt"][:-1, None] if settings.order == 2 else b[:-1]
    table = track_table(arc, fit.track["q"], (arc.samples["gyro"] + b)[:-1], -b if with_bias else None, model_error)
    states = [*ATTITUDE_ERRORS, *(() if settings.order == 1 else (BIAS_FIELD if gyro else RATE_FIELD).columns)]
    sigmas = np.full((len(b), 6), np.nan) if sigmas is None else sigmas
    table |= spread([f"sigma_{name}" for name in states], sigmas[:, : len(states)])
    return Solved(table, summary, tally(arc, fit.squares, fit.used, np.zeros_like(fit.used)), findings)


def _solve(solver: Solver, settings: SmoothSettings, gyro: Gyro | None) -> tuple[Fit, bool | None]:
    """The fit, and whether the constraint has a root; None if the weight did not come from the constraint."""
    if not isinstance(settings.weight, str):
        return solver.cold_start(settings.weight), None
    if settings.weight == "constraint" or settings.order == 1 or (gyro and not gyro.bias_walk):
        return solver.constrained()
    fit = solver.cold_start(gyro.bias_walk**-2 if gyro else _QUIET_WEIGHT)
    fit, has_root = (fit, None) if fit.ratio <= MISFIT_RATIO else solver.constrained(fit)
    if gyro or has_root is False or (has_root is None and fit.ratio <= TRUSTED_RATIO):
        return fit, has_root
    return solver.cross_validated(fit), None


def _no_root(ratio: float, weight: float) -> str:
    cause = (
        "even the stiffest model leaves residuals smaller than the noise"
        if ratio < 1
        else "even the loosest model leaves residuals larger than the noise"
    )
    return f"the covariance constraint has no root, because {cause} (ratio {ratio:.4g}); the weight is {weight:.3g}"


def _doubts(arc: Arc, fit: Fit, summary: dict[str, Any]) -> Iterator[Finding]:
    whole = arc.seconds(0, len(arc.samples))
    if summary["has_root"] is False:
        yield Finding("no-root", *whole, _no_root(fit.ratio, fit.weight))
    if fit.ratio > MISFIT_RATIO:
        causes = "the weight is too high, a sensor's noise, mount or reference is wrong, or this is a false minimum"
        yield Finding("misfit", *whole, f"the residuals are too large for the noise: {causes}")
    if not fit.converged:
        yield Finding("unsettled", *whole, "the iterations did not converge")
    if not summary["observable"]:
        text = "the readings leave part of the attitude or rate undetermined, so there are no sigmas"
        yield Finding("unobserved", *whole, text)


def _reaching(arc: Arc, flags: Array, reach: float) -> Iterator[tuple[float, float]]:
    """The spans of the flagged samples, each `reach` seconds wider."""
    reach_ns = min(reach, arc.duration) * NANOSECONDS
    ends = arc.time_ns[runs(flags) - [0, 1]] + [-reach_ns, reach_ns + 1]
    for first, stop in runs(covered(np.searchsorted(arc.time_ns, ends), len(flags))):
        yield arc.seconds(first, stop - 1)


def _misfits(arc: Arc, names: Sequence[str], fit: Fit, residuals: Array, reach: float) -> Iterator[Finding]:
    sample = np.repeat(np.arange(len(arc.samples)), arc.samples["stop"] - arc.samples["first"])
    for index, sensor in enumerate(arc.sensors):
        rows, name = np.flatnonzero(arc.readings["sensor"] == index), names[index]
        refused, used = runs(~fit.used[rows]), rows[fit.used[rows]]
        spans = [used[[m.first, m.stop - 1]] for m in misfits(residuals[used], int(sensor["freedom"]))]
        spans += [rows[[first, stop - 1]] for first, stop in refused if stop - first >= BURST]
        flags = covered(sample[np.array(spans, int).reshape(-1, 2)] + [0, 1], len(arc.samples))
        for span in _reaching(arc, flags, reach):
            yield Finding("misfit", *span, f"{name} disagrees with the fit by more than its noise", name)


def _gyro_doubts(arc: Arc, gyro: GyroReadings, sigmas: Array, averaging: float) -> Iterator[Finding]:
    """This estimator takes every rate as read, and as exact."""
    name, read_ns, remedy = gyro.name, gyro.channel.time_ns, {"smooth.method": "kalman"}
    drift = max(gyro.sensor.axis_noise) * np.sqrt(min(averaging, arc.duration) / 2)
    if (excess := drift / np.median(sigmas[:, :3].min(axis=1))) > _HARMLESS_DRIFT:
        text = f"this method leaves out the noise of {name}, so the sigmas are about {excess:.2g} times too small"
        yield Finding("gyro-noise", *arc.seconds(0, len(sigmas)), text, name, remedy)
    times_ns = np.concatenate([arc.time_ns[:1], read_ns, arc.time_ns[-1:]])
    after = np.flatnonzero(late(times_ns) | np.pad(gyro.frozen > 0, 1))
    held = covered(np.searchsorted(arc.time_ns, np.column_stack([times_ns[after - 1], times_ns[after]])), len(sigmas))
    for span in _reaching(arc, held, _REACH * averaging):
        yield Finding("gap", *span, f"{name} is silent or frozen for a while, and one rate is held", name)
