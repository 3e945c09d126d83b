"""The noise of each sensor, and the estimator's settings, from the readings in body axes."""

import itertools
import math
from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.data.errors import counted
from ground.survey import names
from ground.survey.conventions import attitudes_at
from ground.survey.draft import Draft, figures
from ground.survey.members import Member
from ground.survey.noise import Agreement, agreement, jumps_of, liveliest, roughness, rounding, sigma
from ground.survey.references import GRAVITY
from ground.survey.turns import Track

_LEAST_ANGLE: Final = 1e-7
_WALK_SHARE = 0.02  # 1/s: the bias walk for each unit of angle random walk, as is usual in MEMS gyros
# For a unit in the hand: a gyro's noise that covers errors of scale; and the seconds for tilt and heading to settle.
_HAND_HELD_NOISE, _TILT_TIME, _HEADING_TIME = 1e-3, 4.0, 25.0
_CLIPPED_READINGS = 8
_AVERAGED, _MOST_COMPARED = 8, 20_000
# In rad/s: at rest a gyro reads no more than the first, and no less steadily than the second.
_LARGEST_BIAS, _AT_REST = 0.15, 0.01


def _instant_fits_better(rates: Track, others: Sequence[Member]) -> bool | None:
    ratios = []
    # The two differ by half a step of the change in the rate, which a slow body shows only over long turns.
    for track, longer in itertools.product([member.track for member in others], (1, 8)):
        mean, instant = (agreement(rates, track, instant, longer) for instant in (False, True))
        if mean and instant and mean.misfit > 0 and instant.misfit > 0:
            ratios.append(math.log(instant.misfit / mean.misfit))
    clearest = max(ratios, key=abs, default=0.0)
    return clearest < 0 if abs(clearest) > 0.08 else None


def _clips_at(rates: Array) -> float | None:
    """The largest rate, if far more readings are at it than just under it, and not for want of finer steps."""
    sizes = np.abs(rates)
    at, under = (int((np.abs(sizes / sizes.max() - share) < 0.0025).sum()) for share in (0.998, 0.9875))
    return float(sizes.max()) if at > _CLIPPED_READINGS * (under + 1) and len(np.unique(rates)) > 200 else None


def _tune_gyro(gyro: Member, found: dict[str, Agreement], others: Sequence[Member], draft: Draft) -> float:
    rates, raw = gyro.track, gyro.series.values
    floor = rounding(raw) * np.abs(gyro.values).max() / np.abs(raw).max()
    noise = max(float(np.nan_to_num(roughness(rates, 5)).mean()), floor, 1e-10) * math.sqrt(rates.step)
    why = "rad/sqrt(s), measured"
    fits = [found[member.name] for member in others if member.kind == names.ATTITUDE and member.name in found]
    walks = [max(fit.walk, fit.slip) for fit in fits]
    if walks and min(walks) > 1.5 * noise:
        noise, why = min(walks), "rad/sqrt(s): what it takes to follow the attitude sensor"
    if any(member.kind == names.GRAVITY for member in others):
        noise, why = _HAND_HELD_NOISE, "rad/sqrt(s): more than at rest, to cover errors of scale and alignment"
    draft.set(gyro.table, "noise", figures(noise), why)
    biases = [float(np.abs(fit.bias).max()) for fit in found.values()]
    span = float(np.ptp(rates.t))
    bias = max(1.5 * min(biases, default=0.1 * float(np.abs(rates.values).mean())), 3 * noise / math.sqrt(span))
    draft.set(gyro.table, "bias_sigma", figures(bias), "rad/s: enough for the drift that was seen")
    walk = min(_WALK_SHARE * noise, bias / math.sqrt(span) / 3)
    draft.set(gyro.table, "bias_walk", figures(walk, 1), "rad/s/sqrt(s), which a log does not show", "guessed")
    if largest := _clips_at(gyro.values):
        draft.set(gyro.table, "range", figures(0.99 * largest, 3), "rad/s: it clips there", "found")
    return noise


def _white(member: Member, fit: Agreement | None) -> Array:
    """In rad about each axis, from whichever of the two ways finds less."""
    track = member.track
    alone = roughness(track)
    white = np.nan_to_num(np.fmin(alone, fit.white) if fit else alone, nan=0.01)
    if member.kind == names.ATTITUDE:
        return np.asarray(np.maximum(white, max(2 * rounding(member.series.values), _LEAST_ANGLE)))
    # Only two of a unit vector's three components have noise. One that repeats itself is no surer for that.
    across = math.sqrt(np.square(white).sum() / 2 * member.values.any(axis=1).sum() / len(track.t))
    raw = member.series.values
    return np.full(
        3, max(across, rounding(raw) / np.median(np.linalg.norm(raw, axis=1)[raw.any(axis=1)]), _LEAST_ANGLE)
    )


def _tune_sensor(member: Member, fit: Agreement | None, draft: Draft, alone: bool = False) -> None:
    white = _white(member, fit)
    if member.kind == names.ATTITUDE:
        # The body's axes are not the sensor's, if it has a mount.
        if draft.get(member.table, "mount") or white.max() > 2 * white.min():
            own = Member("", member.kind, member.series, member.t, _in_own_axes(member, draft))
            white = np.fmin(_white(own, None), np.linalg.norm(white))
        noise = figures(white if white.max() > 2 * white.min() else white.max())
        return draft.set(member.table, "noise", noise, "rad, measured")
    if draft.get(member.table, "direction") or member.references is None:
        return draft.set(member.table, "noise", figures(white[0]), "rad, measured")
    noise = white[0] * member.length
    misfit = np.linalg.norm(member.values, axis=1) - np.linalg.norm(member.references, axis=1)
    rows = np.isfinite(misfit) & member.values.any(axis=1)
    if (off := float(sigma(misfit[rows, None])[0])) > 1.5 * noise:
        why = f"its length is {figures(off):g} off its reference's"
        if alone:
            # One vector cannot start a filter that calibrates it.
            draft.ask(f"{member.name} is not calibrated, since {why}: apply the verdict's `try` after `estimate`")
        else:
            draft.set(member.table, "bias_sigma", figures(3 * off), f"{why}, so the filter calibrates it", "found")
            draft.set(member.table, "matrix_sigma", figures(min(3 * off / member.length, 0.1)))
        unit = member.values[rows] / np.linalg.norm(member.values[rows], axis=1, keepdims=True)
        terms = np.column_stack([unit, *(unit[:, i] * unit[:, j] for i in range(3) for j in range(i + 1))])
        noise = max(noise, float(sigma((misfit[rows] - terms @ np.linalg.lstsq(terms, misfit[rows])[0])[:, None])[0]))
    return draft.set(member.table, "noise", figures(noise), "nT, measured")


def _in_own_axes(member: Member, draft: Draft) -> Array:
    mount = Rotation.from_quat(draft.get(member.table, "mount", (0, 0, 0, 1)))
    return np.asarray((Rotation.from_quat(member.values) * mount).as_quat())


def _take_bias_at_rest(gyro: Member, draft: Draft) -> None:
    """A bias that is known cannot be mistaken for the effects of shaking."""
    rates = gyro.track
    count = max(round(1 / rates.step), 10)
    seconds = rates.values[: len(rates.t) // count * count].reshape(-1, count, 3)
    means = seconds.mean(axis=1)
    means = means[(seconds.std(axis=1).max(axis=1) < _AT_REST) & (np.abs(means).max(axis=1) < _LARGEST_BIAS)]
    if len(means) >= 3:
        draft.set(gyro.table, "bias", figures(np.median(means, axis=0), 3), "rad/s: what it reads at rest", "found")
        draft.set(gyro.table, "bias_sigma", figures(max(3 * means.std(axis=0).max(), 2e-3)), "rad/s: what may be left")


def _tune_hand_held(others: Sequence[Member], noise: float, draft: Draft) -> None:
    for member in others:
        angle = noise / math.sqrt(Track.of(member.t, member.values, unit_length=False).step)
        if member.kind == names.GRAVITY:
            why = f"m/s^2: tilt settles in about {_TILT_TIME:g} s, and shaking averages out"
            draft.set(member.table, "noise", figures(GRAVITY * _TILT_TIME * angle), why)
        else:
            draft.set(member.table, "noise", figures(_HEADING_TIME * angle), "rad: a room bends the field")
            draft.set(member.table, "steady", True, "readings near a magnet are set aside")
    draft.set("estimators.mekf", "gate", 1000, "shaking averages out only if none of it is refused")


def _widen_for_each_other(trackers: Sequence[Member], draft: Draft) -> None:
    """Errors that change slowly, as when stars cross pixels, show in how two trackers differ, and do not average."""

    def covariance(member: Member) -> Array:
        to_body = Rotation.from_quat(draft.get(member.table, "mount", (0, 0, 0, 1))).as_matrix()
        return np.asarray(to_body * np.square(draft.get(member.table, "noise")) @ to_body.T)

    ratios = {}
    for member in trackers[1:]:
        rows, attitudes = attitudes_at(trackers[0].track, member.t[:_MOST_COMPARED], _MOST_COMPARED + 1)
        if len(rows) > 8 * _AVERAGED:
            differences = (attitudes.inv() * Rotation.from_quat(member.values[rows])).as_rotvec()
            root = np.linalg.cholesky(covariance(trackers[0]) + covariance(member))
            whitened = np.linalg.solve(root, differences.T).T[: len(rows) // _AVERAGED * _AVERAGED]
            ratios[member] = float(sigma(whitened.reshape(-1, _AVERAGED, 3).sum(axis=1)).max()) / math.sqrt(_AVERAGED)
    for member, ratio in ({trackers[0]: min(ratios.values())} | ratios if ratios else {}).items():
        if ratio > 1.2:
            noise = figures(np.multiply(draft.get(member.table, "noise"), ratio))
            draft.set(member.table, "noise", noise, "rad, measured, and enough for how the trackers differ")


def _rate_changes(track: Track, lag: int, white: float) -> tuple[Array, float]:
    """The rates over this lag, and their random walk beyond what `white` noise in the readings accounts for."""
    first, last = track.pairs(lag, track)
    spans = (track.t[last] - track.t[first])[:, None]
    rates = track.changes(first, last) / spans
    both = np.flatnonzero(last + lag < len(track.t))
    later = track.changes(last[both], last[both] + lag) / (track.t[last[both] + lag] - track.t[last[both]])[:, None]
    wander = np.nan_to_num(sigma((later - rates[both]) / np.sqrt(spans[both])).max())
    return rates, math.sqrt(max(wander**2 - 6 * white**2 / (lag * track.step) ** 3, 0))


def _tune_without_gyro(others: Sequence[Member], draft: Draft) -> None:
    """The rate is a state, which must wander as fast as the body's did."""
    track = max(others, key=lambda member: member.kind == names.ATTITUDE).track
    lag, white = max(track.telling_lag(track) // 4, 1), float(np.nan_to_num(roughness(track)).max())
    rates, wander = _rate_changes(track, lag, 0.0)
    wander = max([wander, *(_rate_changes(track, lag >> k, 1.5 * white)[1] for k in range(1, lag.bit_length()))])
    most = figures(max(float(np.quantile(np.abs(rates), 0.95)) if len(rates) else 0.0, 2e-3))
    draft.set(
        "estimators.mekf",
        "rate_walk",
        figures(max(2 * wander, 1e-8)),
        "rad/s/sqrt(s): with no gyro, how the rate changed",
    )
    draft.set("estimators.mekf", "rate_sigma", most, "rad/s")
    draft.set("estimators.acquisition", "rate_sigma", most)


def tune(members: Sequence[Member], every: Sequence[Member], draft: Draft) -> None:
    """`every` includes the sensors that are commented out, which need a noise once they are put back."""
    for member in every:
        if member not in members:
            _tune_gyro(member, {}, [], draft) if member.kind == names.GYRO else _tune_sensor(member, None, draft)
    gyro = next((member for member in members if member.kind == names.GYRO), None)
    others = [member for member in members if member is not gyro]
    found: dict[str, Agreement] = {}
    draft.tables.setdefault("estimators.mekf", {})
    if gyro:
        rates = liveliest(gyro.track)
        if (instant := _instant_fits_better(rates, others)) is not None:
            draft.set(gyro.table, "sampling", "instant" if instant else "mean", "the other fits worse", "found")
        found = {m.name: fit for m in others if (fit := agreement(rates, m.track, bool(instant)))}
        noise = _tune_gyro(gyro, found, others, draft)
        if any(member.kind == names.GRAVITY for member in others):
            _take_bias_at_rest(gyro, draft)
            return _tune_hand_held(others, noise, draft)
    elif others:
        if any(member.kind == names.GRAVITY for member in others):
            draft.ask("no gyro was found, and a unit in the hand needs one: add it, and map its columns")
        _tune_without_gyro(others, draft)
    for member in others:
        _tune_sensor(member, found.get(member.name), draft, alone=len(others) == 1)
        if member.kind == names.ATTITUDE and len(others) == 1:
            draft.set("estimators.acquisition", "sigma", 0.3, "rad: start from the first quaternion")
            if jumps := jumps_of(member.track, found.get(member.name)):
                why = f"{member.name} jumps {counted(jumps, 'time')}, and the estimate follows after so many readings"
                draft.set("estimators.mekf", "max_refused", 2, why, "found")
    return _widen_for_each_other([member for member in others if member.kind == names.ATTITUDE], draft)
