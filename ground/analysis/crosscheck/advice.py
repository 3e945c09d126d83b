"""Choose the fewest changes of settings that make a log's sensors agree, and then measure their noise."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from flightsw.devices import Gyro, MountedSensor, VectorSensor
from flightsw.records import Array
from ground.analysis.crosscheck.arcs import Arcs, Setup, Track
from ground.analysis.crosscheck.fit import Fit, block_means, evaluate, refine
from ground.analysis.crosscheck.remedies import families, rescaled, rounded, settings, units_by_length
from ground.data.readings import Channel
from ground.scenario import Scenario

_MOST_REMEDIES: Final = 4
# In chi-square: what a remedy must gain, what each fitted number costs, and what cannot be told apart.
_LEAST_GAIN, _PRICE, _TIE = 60.0, 15.0, 6.0
# In stated variances: misfit that one reading shares with the next. The remedies must leave under a share of it.
_LEAST_SHARED, _SHARE_LEFT, _HARMLESS_SHARED = 0.03, 0.3, 3.0
_UNDERSTATED: Final = 2.0
_LARGE_BIAS: Final = 5.0
# In sigmas: an error of calibration that a filter with those states finds for itself.
_FORESEEN: Final = 5.0
_LARGEST_CALIBRATION: Final = 2.0


@dataclass(frozen=True)
class Advice:
    """`settings` are keys and values for `--set`."""

    code: str
    sensor: str
    text: str
    settings: Mapping[str, Any]


def _typical(track: Track, products: Array, lag: int, quantile: float = 0.5) -> float:
    """Of products of readings `lag` apart: the mean in a typical block."""
    within = track.blocks[lag:] == track.blocks[:-lag]
    means = block_means(track.blocks[lag:][within], products[within])
    return float(np.nanquantile(means, quantile)) if within.any() else math.nan


def _shared(arcs: Arcs, fit: Fit, quantile: float = 0.5) -> float:
    """The misfit that is not white, in the sensor that has most."""
    shared = (_typical(arcs.tracks[n], (m[1:] * m[:-1]).mean(axis=1), 1, quantile) for n, m in fit.misfits.items())
    return max((value for value in shared if value > 0), default=0.0)


def _scatter(track: Track, misfit: Array, lag: int = 1, quantile: float = 0.5) -> Array:
    """Half the mean square difference of readings `lag` apart, for each axis: at a lag of 1, their white noise."""
    halves = np.square(misfit[lag:] - misfit[:-lag]) / 2
    if not isinstance(track.sensor.noise, tuple):
        across = 2 if track.sensor.unit_length and not track.sensor.gives_attitude else 3
        halves = halves.sum(axis=1, keepdims=True) / across
    return np.array([_typical(track, column, lag, quantile) for column in halves.T])


def _price(fit: Fit) -> float:
    """Where the data cannot choose, a gyro is the last to be blamed, and a time is late and not early."""
    last = fit.remedies[-1]
    early = last.code == "delay" and fit.x[-1] < 0
    return fit.cost + _PRICE * last.size + (_TIE / 3) * (2 * early + (last.sensor not in fit.misfits))


def _is_absurd(arcs: Arcs, fit: Fit) -> bool:
    """A calibration that shrinks the readings to nothing takes away any misfit, such as that of a shaken unit."""
    parts = np.split(fit.x[3:], np.cumsum([remedy.size for remedy in fit.remedies]))
    return any(
        np.abs(x).max() > _LARGEST_CALIBRATION
        for remedy, x in zip(fit.remedies, parts, strict=False)
        if remedy.code in ("matrix", "bias") or (remedy.code == "scale" and remedy.sensor != arcs.gyro)
    )


def _candidates(arcs: Arcs, fit: Fit) -> Iterator[Fit]:
    # Of a still body, a gyro reads only its own errors, and any change that shrinks them would seem to help.
    still = (
        evaluate(arcs, (*fit.remedies, rescaled(arcs.gyro, 1e-30)), np.append(np.zeros(3), fit.x[3:])).cost
        if arcs.gyro
        else math.inf
    )
    taken = {(remedy.code, remedy.sensor) for remedy in fit.remedies}
    for name, setup in fit.setups.items():
        for family in families(arcs, name, setup):
            if (family[0].code, name) not in taken:
                # A bias that was fitted to wrong readings would mislead the choice among gross changes.
                start = np.concatenate([fit.x[:3] * (len(family) == 1), fit.x[3:], np.zeros(family[0].size)])
                tried = [evaluate(arcs, (*fit.remedies, remedy), start) for remedy in family]
                for first in sorted(tried, key=lambda first: first.cost)[: 1 if family[0].size else 3]:
                    refined = refine(arcs, first)
                    if (refined.cost < still - _LEAST_GAIN or name != arcs.gyro) and not _is_absurd(arcs, refined):
                        yield refined


def _mend(arcs: Arcs, start: Fit) -> tuple[Fit, list[str]]:
    """The best fit, and for each of its remedies any words on another that would do as well."""
    fit, rivals = start, [""] * len(start.remedies)
    while len(fit.remedies) < _MOST_REMEDIES and _shared(arcs, fit) > _LEAST_SHARED:
        if not (candidates := sorted(_candidates(arcs, fit), key=_price)):
            break
        best, *others = candidates
        if _price(best) > fit.cost - _LEAST_GAIN or _shared(arcs, best) > 0.9 * _shared(arcs, fit):
            break
        # Where a bias stepped, any remedy may merely have tipped the fit onto one side of the step.
        without = refine(arcs, evaluate(arcs, fit.remedies, best.x[: len(fit.x)]))
        if _price(best) > without.cost - _LEAST_GAIN:
            break
        chosen = best.remedies[-1]
        tied = [other.remedies[-1] for other in others if _price(other) < _price(best) + _TIE]
        rival = next((other for other in tied if (other.code, other.sensor) != (chosen.code, chosen.sensor)), None)
        rivals.append(f"; the data cannot tell this from the {rival.code} of {rival.sensor}" if rival else "")
        fit = best
    left, white = _shared(arcs, fit), max(_scatter(arcs.tracks[n], m).mean() for n, m in fit.misfits.items())
    # Of a gross misfit, nearly any change takes away a share. So what is left must be small as well.
    mended = left < _SHARE_LEFT * _shared(arcs, start) and left < max(
        _HARMLESS_SHARED, white, 1e-3 * _shared(arcs, start)
    )
    return (fit, rivals) if mended else (start, rivals[: len(start.remedies)])


def _gyro_advice(arcs: Arcs, fit: Fit) -> Iterator[Advice]:
    name, gyro = str(arcs.gyro), arcs.sensors[str(arcs.gyro)]
    assert isinstance(gyro, Gyro)
    free = refine(arcs, evaluate(arcs, fit.remedies, fit.x, any_bias=True), any_bias=True)
    bias = float(np.abs(free.x[:3]).max() / arcs.length)
    unbiased = evaluate(arcs, fit.remedies, np.append(np.zeros(3), fit.x[3:]))
    throughout = _shared(arcs, free, 0.9) < min(_SHARE_LEFT * _shared(arcs, unbiased, 0.9), _HARMLESS_SHARED)
    if bias > _LARGE_BIAS * gyro.bias_sigma and throughout and free.cost < unbiased.cost - _LEAST_GAIN:
        text = f"{name} has a bias of {bias:.2g} rad/s, which is {bias / gyro.bias_sigma:,.0f} times its bias_sigma"
        yield Advice("bias", name, text, {f"sensors.{name}.bias_sigma": rounded(bias, 2)})
    elif (ratio := _walk(arcs, free) / max(gyro.axis_noise)) ** 2 > 2 * _UNDERSTATED:
        text = f"{name} wanders {ratio:,.1f} times as far as its noise allows"
        yield Advice("noise", name, text, {f"sensors.{name}.noise": rounded(np.multiply(gyro.noise, ratio), 3)})


def _walk(arcs: Arcs, fit: Fit) -> float:
    """The gyro's angle random walk, from the misfit's spread with time; 0 unless that grows as a walk's does."""
    walks = [0.0]
    for name, track in arcs.tracks.items():
        lag = int(np.median(np.unique(track.blocks, return_counts=True)[1])) // 9
        if lag and not isinstance(track.sensor.noise, tuple):
            near, middle, far = (_scatter(track, fit.misfits[name], k)[0] for k in (1, 1 + lag, 1 + 3 * lag))
            steady = _scatter(track, fit.misfits[name], 1 + 3 * lag, 0.25)[0] > 1.5 * near
            if steady and far > 2 * near and 2 < (far - near) / (middle - near) < 4:
                angle = track.sensor.noise / np.median(np.linalg.norm(track.references, axis=1)) ** (
                    not track.sensor.unit_length
                )
                across = 1.0 if track.sensor.unit_length else 1.5
                seconds = 3 * lag * float(np.median(np.diff(track.times)))
                walks.append(float(angle * math.sqrt(2 * across * (far - near) / seconds)))
    return max(walks)


def _noise_advice(arcs: Arcs, fit: Fit) -> Iterator[Advice]:
    for name, track in arcs.tracks.items():
        misfit = fit.misfits[name]
        ratios, quiet = _scatter(track, misfit), _scatter(track, misfit, quantile=0.25)
        is_white = _scatter(track, misfit, 3).sum() < 1.5 * ratios.sum()
        if is_white and ((ratios > _UNDERSTATED) & (quiet > 1.3)).any():
            sigmas = np.sqrt(np.maximum(ratios, 1)).squeeze()
            text = f"{name} is {sigmas.max():,.1f} times as noisy as the scenario says"
            yield Advice("noise", name, text, {f"sensors.{name}.noise": rounded(sigmas * track.sensor.noise, 3)})


def _first_fit(arcs: Arcs) -> Fit:
    return refine(arcs, evaluate(arcs, list(units_by_length(arcs)), np.zeros(3)))


def _is_foreseen(sensor: MountedSensor, fields: tuple[str, ...], before: Setup, after: Setup) -> bool:
    """Whether the change is one of calibration alone, and within the sigmas that the scenario gives for that."""
    if isinstance(sensor, VectorSensor):
        bias, (diagonal, off) = sensor.bias_sigma, np.broadcast_to(sensor.matrix_sigma, 2)
    else:
        bias, diagonal, off = 0.0, getattr(sensor, "scale_sigma", 0.0), 0.0
    matrix = after.matrix / after.scale[:, None] - before.matrix / before.scale[:, None]
    return bool(
        set(fields) <= {"bias", "matrix", "scale"}
        and (np.abs(after.bias - before.bias) <= _FORESEEN * bias).all()
        and (np.abs(matrix) <= _FORESEEN * (off + np.eye(3) * (diagonal - off))).all()
    )


def advise(scenario: Scenario, channels: Mapping[str, Channel], calibrates: bool = False) -> list[Advice]:
    """What to set so that the sensors agree throughout the log. A passing fault gets none.

    Nor does an error that the scenario foresees, if the estimator `calibrates` the sensors.
    """
    # Absurd readings overflow, and then simply fit nothing.
    with np.errstate(all="ignore"):
        if not (arcs := Arcs(scenario, channels)).tracks:
            return []
        fit, rivals = _mend(arcs, _first_fit(arcs))
        advice, at, setups = [], 3, dict(arcs.setups)
        for remedy, rival in zip(fit.remedies, rivals, strict=True):
            name, before = remedy.sensor, setups[remedy.sensor]
            setups[name], at = remedy.apply(before, fit.x[at : at + remedy.size]), at + remedy.size
            text = remedy.describe(before, setups[name]) + rival
            if not (calibrates and _is_foreseen(arcs.sensors[name], remedy.fields, before, setups[name])):
                advice.append(Advice(remedy.code, name, text, settings(arcs, remedy, fit.setups[name])))
        return [*advice, *(_gyro_advice(arcs, fit) if arcs.gyro else ()), *_noise_advice(arcs, fit)]


def noise_levels(scenario: Scenario, channels: Mapping[str, Channel]) -> dict[str, Any]:
    """The white noise of each vector and attitude sensor, as its `noise` takes it. The other settings must be right."""
    with np.errstate(all="ignore"):
        if not (arcs := Arcs(scenario, channels)).tracks:
            return {}
        misfits = _first_fit(arcs).misfits
        levels = {n: np.sqrt(_scatter(t, misfits[n])).squeeze() * t.sensor.noise for n, t in arcs.tracks.items()}
    return {name: rounded(level, 3) for name, level in levels.items() if np.isfinite(level).all()}
