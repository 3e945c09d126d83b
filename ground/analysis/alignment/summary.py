"""An alignment as the JSON summary: SI units, and what the data could not tell."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.analysis.alignment.calibrations import calibration, calibration_keys, gyro_mount
from ground.analysis.alignment.evidence import Evidence
from ground.analysis.alignment.parameters import MOUNTS
from ground.analysis.alignment.solve import Alignment
from ground.analysis.screening.traces import ResidualTraces
from ground.data.errors import counted
from ground.data.tables import Table, spread

Summary = dict[str, Any]

# Something is undetermined if more than this share of its prior sigma is left.
_UNDETERMINED = 0.5
_CHI_SQUARE_95 = 3.841
# Residuals are too large if their mean square is over this, and by this many of its own sigmas.
_POOR_RATIO = 1.5
_POOR_SIGMAS = 5.0
_MANY_REJECTED = 0.2


def summarise(alignment: Alignment) -> Summary:
    parameters, posterior = alignment.parameters, alignment.posterior
    mounts = {
        name: _quaternion(parameters.mount(posterior.mean, name), s.mount) for name, s in parameters.sensors.items()
    }
    if gyro := alignment.gyro:
        mounts |= (
            {gyro.name: _quaternion(mount, gyro.sensor.mount)} if (mount := gyro_mount(alignment)) is not None else {}
        )
    settings: Summary = {name: {"mount": mount} for name, mount in mounts.items()}
    for name, keys in calibration_keys(alignment).items():
        settings[name] = settings.get(name, {}) | keys
    turns = {name: posterior.mean[parameters.columns(name, "misalignment")] for name in parameters.sensors}
    sensors = {name: _readings(alignment, name) for name in parameters.sensors}
    return {
        "method": alignment.method,
        "passes": alignment.passes,
        "gyro": alignment.gyro and alignment.gyro.name,
        "mounts": mounts,
        **_with_covariance(turns, posterior.root[parameters.misalignments]),
        "relative": _relative(alignment, turns),
        "launch_shock": _launch_shock(alignment),
        "calibration": calibration(alignment),
        "settings": settings,
        "sensors": sensors,
        "undetermined": list(_undetermined(alignment)),
        "notes": list(_notes(alignment, sensors)),
    }


def residual_columns(alignment: Alignment) -> list[str]:
    return [f"{name}_{column}" for name in alignment.sightings.channels for column in (*"xyz", "used")]


def residual_tables(alignment: Alignment, rows: int) -> Iterator[Table]:
    """A row for each sighting, so many `rows` at a time."""
    sightings, names = alignment.sightings, list(alignment.parameters.sensors)
    for first in range(0, len(sightings), rows):
        span = slice(first, first + rows)
        cells = np.column_stack([alignment.misfit.residual[span], alignment.used[span]]).astype(float)
        each = [np.where(sightings.sensor[span, None] == names.index(n), cells, np.nan) for n in sightings.channels]
        yield {"time_ns": sightings.time_ns(span), **spread(residual_columns(alignment), np.hstack(each))}


def residual_traces(alignment: Alignment) -> ResidualTraces:
    sightings, misfit, traces = alignment.sightings, alignment.misfit, ResidualTraces()
    for name in sightings.channels:
        mine, noise = sightings.of(name), alignment.parameters.sensors[name].axis_noise
        mine = mine[misfit.freedom[mine] > 0] if misfit.freedom.any() else mine
        traces.add(name, sightings.time_ns(mine), misfit.residual[mine] / noise, alignment.used[mine])
    return traces


def _quaternion(mount: Rotation, like: tuple[float, ...]) -> list[float]:
    """With the scenario's sign, so that the two can be compared by eye."""
    q = mount.as_quat()
    return list((q * math.copysign(1.0, q @ like)).tolist())


def _with_covariance(turns: dict[str, Array], root: Array) -> Summary:
    sigmas = np.linalg.norm(root, axis=1).reshape(-1, 3)
    return {
        "misalignments": {name: turn.tolist() for name, turn in turns.items()},
        "sigmas": dict(zip(turns, sigmas.tolist(), strict=True)),
        "covariance": (root @ root.T).tolist(),
    }


def _pick(alignment: Alignment, name: str) -> Array:
    """The rows (3, r) that pick a sensor's misalignment out of the parameters."""
    return np.eye(alignment.parameters.size)[alignment.parameters.columns(name, "misalignment")]


def _relative(alignment: Alignment, turns: dict[str, Array]) -> Summary:
    """The misalignments that would be left if the body axes were turned to keep the reference's mount."""
    reference = alignment.parameters.reference
    back = Rotation.from_rotvec(turns[reference]).inv()
    others = {
        name: (back * Rotation.from_rotvec(turn)).as_rotvec() for name, turn in turns.items() if name != reference
    }
    rows = [back.as_matrix() @ (_pick(alignment, name) - _pick(alignment, reference)) for name in others]
    root = np.reshape(rows, (-1, alignment.parameters.size)) @ alignment.posterior.root
    return {"reference": reference, **_with_covariance(others, root)}


def _shaken(alignment: Alignment) -> list[str]:
    """The sensors that have readings and whose prior is the launch shock's."""
    blocks = alignment.parameters.blocks
    return [name for name in alignment.sightings.channels if blocks[name, "misalignment"].family == MOUNTS]


def _anchored(alignment: Alignment) -> bool:
    return any(name in alignment.sightings.channels for name in alignment.settings.trusted)


def _launch_shock(alignment: Alignment) -> Summary | None:
    """From the relative alignments alone, since the common rotation may be the gyro's. None if they tell nothing."""
    names, prelaunch = _shaken(alignment), alignment.settings.prelaunch
    if len(names) + _anchored(alignment) < 2:
        return None
    mixes = np.eye(len(names)) if _anchored(alignment) else null_space(np.ones((1, len(names)))).T
    basis = np.kron(mixes, np.eye(3)) @ np.vstack([_pick(alignment, name) for name in names])
    evidence = Evidence.of(alignment.as_stated, basis, math.hypot(alignment.settings.shock, prelaunch))
    totals = evidence.best(prelaunch), *evidence.interval(prelaunch, _CHI_SQUARE_95)
    spreads = np.linalg.svd(basis @ alignment.posterior.root, compute_uv=False)
    samples = int((spreads < _UNDETERMINED * max(evidence.sigma, totals[0])).sum())
    if not samples:
        return None
    best, low, high = (math.sqrt(max(total**2 - prelaunch**2, 0.0)) for total in totals)
    return {"estimate": best, "low": low, "high": high, "samples": samples}


def _readings(alignment: Alignment, name: str) -> Summary:
    mine, misfit = alignment.sightings.of(name), alignment.misfit
    used, telling = mine[alignment.used[mine]], int((misfit.freedom[mine] > 0).sum())
    return {
        "readings": alignment.logged[name],
        "used": len(used),
        "rejected": telling - len(used),
        "unpaired": len(mine) - telling,
        "unusable": alignment.logged[name] - len(mine),
        "residual_ratio": float(misfit.square[used].sum() / misfit.freedom[used].sum()) if len(used) else None,
    }


def _undetermined(alignment: Alignment) -> Iterator[Summary]:
    reference, shaken = alignment.parameters.reference, _shaken(alignment)
    if shaken and not _anchored(alignment):
        common = np.mean([_pick(alignment, name) for name in shaken], axis=0)
        yield from _loose_axes(alignment, "the rotation that all the mounts share", common)
    for name in alignment.parameters.sensors:
        if name != reference and name not in alignment.settings.trusted:
            rows = _pick(alignment, name) - _pick(alignment, reference)
            yield from _loose_axes(alignment, f"{name} relative to {reference}", rows)
    left = np.linalg.norm(alignment.posterior.root, axis=1) / alignment.prior.sigma
    for (name, what), block in alignment.parameters.blocks.items():
        elements = [e for e, share in zip(block.elements, left[block.at], strict=True) if share > _UNDETERMINED]
        if elements and what != "misalignment":
            yield {"what": f"the {what} of {name}", "elements": elements}


def _loose_axes(alignment: Alignment, what: str, rows: Array) -> Iterator[Summary]:
    """The body axes about which a rotation is still mostly its prior."""
    axes, sigmas, _ = np.linalg.svd(rows @ alignment.posterior.root, full_matrices=False)
    loose = sigmas > _UNDETERMINED * np.linalg.norm(rows[0] * alignment.parameters.prior_sigma())
    if loose.any():
        upright = [axis * np.sign(axis[np.abs(axis).argmax()]) for axis in axes.T[loose]]
        yield {"what": what, "axes": np.array(upright).tolist(), "sigma": float(sigmas[0])}


def _notes(alignment: Alignment, sensors: Summary) -> Iterator[str]:
    for what, factor in alignment.prior.widened.items():
        yield f"the data refute the prior on {what}, so it was made {factor:,.1f} times as wide"
    reference = alignment.parameters.reference
    others = [name for name in alignment.sightings.channels if name != reference]
    if len(others) == 1 and f"the mount of {others[0]}" in alignment.prior.widened and not _anchored(alignment):
        yield f"two sensors cannot show which of them moved: if it was {reference}, set align.reference to {others[0]}"
    if alignment.gyro and (gaps := int(alignment.gyro.rates.gap.sum())):
        yield f"{alignment.gyro.name} was not used over {counted(gaps, 'interval')} with a lost or wild reading"
    yield from _sensor_notes(alignment, sensors)


def _sensor_notes(alignment: Alignment, sensors: Summary) -> Iterator[str]:
    poor = []
    for name, counts in sensors.items():
        ratio, used, rejected = counts["residual_ratio"], counts["used"], counts["rejected"]
        if not used:
            yield f"no reading of {name} could be used, so nothing was learnt about it"
        elif ratio > max(_POOR_RATIO, 1 + _POOR_SIGMAS / math.sqrt(used)):
            poor.append(f"{name} ({math.sqrt(ratio):.3g} times)")
        if rejected > _MANY_REJECTED * (used + rejected):
            yield f"{rejected / (used + rejected):.0%} of the readings of {name} were rejected: did a mount move?"
    if poor:
        gyro_is_suspect = alignment.method != "batch" and not alignment.settings.calibrate_gyro
        yield (
            f"residuals exceed the stated noise for {', '.join(poor)}, so the sigmas are too small: "
            f"check the noise and the time tags{', or set align.calibrate_gyro' * gyro_is_suspect}"
        )
