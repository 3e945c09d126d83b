"""One arc by the Kalman smoother, carried by a gyro or by Euler's equations."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from flightsw.core.spacecraft import Spacecraft
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS, BIAS_FIELD, RATE_FIELD
from ground.analysis.screening.readings import GyroReadings
from ground.analysis.screening.traces import ResidualTraces
from ground.analysis.smoothing.arc import Arc, Source
from ground.analysis.smoothing.kalman import torque
from ground.analysis.smoothing.kalman.blame import Blame
from ground.analysis.smoothing.kalman.fit import KalmanFit
from ground.analysis.smoothing.kalman.problem import ABSENT, LEFT_OUT
from ground.analysis.smoothing.kalman.rates import Rates, RateStep, lay_out_rates
from ground.analysis.smoothing.kalman.repair import Repair
from ground.analysis.smoothing.kalman.states import States
from ground.analysis.smoothing.solved import MODEL_ERROR, Solved, tally, trace_residuals, track_table
from ground.analysis.verdict import Finding
from ground.data.tables import QUATERNION, Table, spread
from ground.scenario.smooth import SmoothSettings

_HOPELESS: Final = "no choice of readings gives an attitude that they agree on, so the fit is a compromise of them all"
_NO_ROOT: Final = "the covariance constraint has no root, so the weight is the likeliest one: check the sensors' noise"


def solve_kalman(
    arc: Arc,
    sources: Sequence[Source],
    settings: SmoothSettings,
    carrier: GyroReadings | Spacecraft,
    traces: ResidualTraces,
) -> Solved:
    gyro = carrier if isinstance(carrier, GyroReadings) else None
    rates = lay_out_rates(arc, gyro) if gyro else Rates.without_gyro(arc)
    states = States(arc, settings, rates)
    if isinstance(carrier, GyroReadings):
        states.add_gyro(carrier.name, carrier.sensor)
    else:
        states.add_dynamics(carrier)
    states.add_sensors(sources)
    fit = KalmanFit(arc, states.problem())
    has_root = None if gyro else _choose_weight(fit, settings.weight)
    summary, tallies, findings, steps = _mend(Repair(fit, rates), sources, settings, gyro.name if gyro else None)
    trace_residuals(traces, arc, sources, fit.residuals, fit.used)
    if has_root is False:
        findings.append(Finding("no-root", *arc.seconds(0, len(fit.track)), _NO_ROOT))
    walk = gyro.sensor.bias_walk**2 if gyro else 1 / torque.weight_of(fit)
    summary |= {"weight": 1 / walk if walk else None, "has_root": has_root}
    table = _gyro_table(fit, steps) if gyro else _rigid_table(fit)
    return Solved(table | states.further_columns(fit.track, fit.sigmas), summary, tallies, findings)


def _choose_weight(fit: KalmanFit, weight: float | str) -> bool | None:
    """Whether the constraint has a root; None if the weight does not come from it."""
    if weight == "constraint":
        return torque.constrain(fit)
    torque.loosen_to_fit(fit) if isinstance(weight, str) else torque.set_weight(fit, weight)
    return None


def _mend(
    repair: Repair, sources: Sequence[Source], settings: SmoothSettings, gyro: str | None
) -> tuple[dict[str, Any], Array, list[Finding], list[RateStep]]:
    fit = repair.fit
    repair.run(settings.mend_faults)
    blame = Blame(repair, sources, gyro)
    if blame.leave_out_false_locks():
        repair.mend()
    findings = blame.findings()
    if blame.hopeless:
        repair.compromise()
        findings.append(Finding("misfit", *fit.arc.seconds(0, len(fit.track)), _HOPELESS))
    # Against the noise as it was stated.
    squares = fit.squares * np.array([repair.scatter.get(device, 1.0) for device in repair.devices])[repair.device]
    tallies = tally(fit.arc, squares, fit.used, fit.problem.fates == LEFT_OUT)
    summary = {"cost": float(tallies[:, 3].sum() / 2), "converged": not fit.unsettled.any()}
    summary |= {"iterations": fit.iterations, "starts": 1, "gyro_noise_factor": float(np.sqrt(repair.jitter))}
    summary["observable"] = not any(finding.code == "unobserved" for finding in findings)
    return summary, tallies, findings, repair.bias_steps


def _sigmas(names: Sequence[str], sigmas: Array) -> Table:
    return spread([f"sigma_{name}" for name in names], sigmas)


def _gyro_table(fit: KalmanFit, bias_steps: list[RateStep]) -> Table:
    model, unread, bias = fit.problem.model[0], fit.problem.plan["unread"][:-1], fit.track[:, :3]
    rates = (fit.arc.samples["gyro"] - bias)[:-1] @ model["axes"].T
    if model["scale"] != ABSENT:
        rates /= 1 + fit.track[:-1, model["scale"] :][:, :3]
    for i in range(3):
        rows, walked = np.flatnonzero(unread >> i & 1), fit.track[:, model["rate"] + i]
        rates[rows, i] = (walked[rows] + walked[rows + 1]) / 2
    for step in bias_steps:
        bias[step.sample :] += step.size
    model_error = -np.diff(bias, axis=0) / fit.arc.samples["dt"][:-1, None]
    table = track_table(fit.arc, fit.track[:, -4:], rates @ model["axes"], bias, model_error)
    return table | _sigmas(ATTITUDE_ERRORS, fit.sigmas[:, -3:]) | _sigmas(BIAS_FIELD.columns, fit.sigmas[:, :3])


def _rigid_table(fit: KalmanFit) -> Table:
    """The rate's sigmas are turned into body axes without their correlations, which are not kept."""
    axes = fit.problem.model[0]["axes"]
    table = {"time_ns": fit.arc.time_ns, **spread(QUATERNION, fit.track[:, -4:])}
    table |= spread(RATE_FIELD.columns, fit.track[:, :3] @ axes)
    table |= spread(MODEL_ERROR, np.vstack([torque.torques(fit), np.zeros(3)]))
    table |= _sigmas(ATTITUDE_ERRORS, fit.sigmas[:, -3:])
    return table | _sigmas(RATE_FIELD.columns, np.sqrt(np.square(fit.sigmas[:, :3]) @ np.square(axes)))
