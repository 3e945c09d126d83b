"""The reasons not to believe an alignment. Its mounts are one result, so a misfit anywhere puts all of it in doubt."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Final

import numpy as np
from scipy.special import chdtri

from flightsw.core.task import NANOSECONDS
from ground.analysis.alignment.solve import Alignment
from ground.analysis.screening.misfits import BURST, UNDERSTATED, misfits
from ground.analysis.screening.readings import lengths
from ground.analysis.screening.signs import runs
from ground.analysis.screening.verdict import fit_verdict
from ground.analysis.verdict import Finding
from ground.data.readings import Channel
from ground.scenario import Scenario

_POOR_SIGMAS: Final = 5.0
_MANY_REJECTED: Final = 0.2
# A stretch of residuals counts if its chi-square is over this: real sensors' slow errors reach half of it.
_STRETCH_SQUARE: Final = 200.0
# Real sensors have slow errors, which no number of readings averages out. This share of the noise is allowed for them.
_SLOW_SHARE: Final = 0.25
_CHANCE: Final = 1e-5


def alignment_verdict(
    scenario: Scenario, channels: Mapping[str, Channel], alignment: Alignment, summary: dict[str, Any]
) -> dict[str, Any]:
    """Advice is for the corrected scenario, since the old mounts and calibrations are known to be wrong."""
    sensors = {
        name: replace(sensor, **{key: _frozen(value) for key, value in summary["settings"].get(name, {}).items()})
        for name, sensor in scenario.sensors.items()
    }
    findings = [*alignment.faults, *_gyro_gaps(alignment)]
    for name, counts in summary["sensors"].items():
        findings += _of_sensor(alignment, name, counts)
    if not any(finding.end == math.inf for finding in findings):
        findings += _change(alignment)
    return fit_verdict(replace(scenario, sensors=sensors), channels, findings, alignment.sightings.epochs_ns)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _gyro_gaps(alignment: Alignment) -> Iterator[Finding]:
    if gyro := alignment.gyro:
        text = f"{gyro.name} has a lost, frozen or wild reading, and nothing was carried across it"
        for start, end in (gyro.rates.edges_ns[runs(gyro.rates.gap)] / NANOSECONDS).tolist():
            yield Finding("gap", start, end, text, gyro.name)


def _change(alignment: Alignment) -> Iterator[Finding]:
    """The attitude takes up most of a mount's change, so the residuals hardly show it. Two halves' estimates do."""
    parameters, (first, second) = alignment.parameters, alignment.halves
    covariance = first.root @ first.root.T + second.root @ second.root.T
    owned = {}
    for name, channel in alignment.sightings.channels.items():
        sensor = parameters.sensors[name]
        size = 1.0 if sensor.unit_length or channel.references is None else np.median(lengths(channel.references))
        slow = _SLOW_SHARE * np.array(sensor.axis_noise)
        mount, bias, scale = (parameters.columns(name, what) for what in ("misalignment", "bias", "scale"))
        axes = parameters.mount(alignment.posterior.mean, name).as_matrix() * slow / size
        covariance[np.ix_(mount, mount)] += axes @ axes.T
        covariance[bias, bias] += slow.max() ** 2
        covariance[scale, scale] += (slow.max() / size) ** 2
        owned[name] = np.concatenate([mount, bias, scale])

    def square(without: str | None = None) -> float:
        at = np.concatenate([np.zeros(0, int), *(columns for name, columns in owned.items() if name != without)])
        sigma = np.sqrt(covariance[at, at])
        change = (second.mean - first.mean)[at] / sigma
        return float(change @ np.linalg.solve(covariance[np.ix_(at, at)] / np.outer(sigma, sigma), change))

    if square() > chdtri(sum(map(len, owned.values())), _CHANCE):
        name = min(owned, key=square)
        text = f"the two halves of the log give different results, most of all for {name}: did it move, or change?"
        yield Finding("misfit", -math.inf, math.inf, text, name)


def _of_sensor(alignment: Alignment, name: str, counts: dict[str, Any]) -> Iterator[Finding]:
    ratio, used, rejected = counts["residual_ratio"], counts["used"], counts["rejected"]
    sightings, everything = alignment.sightings, (-math.inf, math.inf)
    if not used:
        yield Finding("absent", -math.inf, -math.inf, f"no reading of {name} was used, so its mount is as it was", name)
        return
    mine = sightings.of(name)
    kept = mine[alignment.used[mine]]
    residuals = alignment.misfit.residual[kept] / sightings.parameters.sensors[name].axis_noise
    if rejected > _MANY_REJECTED * (used + rejected):
        text = f"{rejected / (used + rejected):.0%} of the readings of {name} were rejected: did a mount move?"
        yield Finding("misfit", *everything, text, name)
    elif ratio > max(UNDERSTATED, 1 + _POOR_SIGMAS / math.sqrt(used)):
        text = f"the residuals of {name} are {math.sqrt(ratio):.3g} times its noise, so the sigmas are too small"
        yield Finding("noise", *everything, text, name)
    elif stretches := [m for m in misfits(residuals, int(sightings.freedom[mine[0]])) if m.square > _STRETCH_SQUARE]:
        worst = max(stretches, key=lambda stretch: stretch.square)
        start, end = sightings.time_ns(kept[[worst.first, worst.stop - 1]]) / NANOSECONDS
        text = f"{name} disagrees with the rest from {start:,.6g} to {end:,.6g} s, and has pulled on the mounts"
        yield Finding("misfit", *everything, text, name)
    else:
        refused = runs(~alignment.used[mine] & (alignment.misfit.freedom[mine] > 0))
        bursts = sightings.time_ns(mine[refused[np.diff(refused)[:, 0] >= BURST + 1] - [0, 1]]) / NANOSECONDS
        for start, end in bursts.tolist():
            yield Finding("refused", start, end, f"{name} disagreed with the rest, and was left out", name)
