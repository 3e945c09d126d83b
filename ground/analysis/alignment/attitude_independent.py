"""The attitude-independent batch: only what the sensors of one frame say about each other.

Each frame's residuals are projected on to the complement of its attitude. That is the information in
Shuster's pairwise cosines, with their correlations, and it needs no choice of pairs, which coplanar sensors defeat.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor
from flightsw.jit import host_function
from flightsw.records import Array
from ground.analysis.alignment.fit import Gaussian, Misfit
from ground.analysis.alignment.gyros import GyroLog, Rates, Turns
from ground.analysis.alignment.sightings import Sightings, best_attitudes, blocks
from ground.analysis.screening.readings import lengths
from ground.data.errors import InputError

# Seconds that a frame may span, by default: when the turn within it is known, and when it is not.
_CARRIED_WINDOW = 30.0
_STILL_WINDOW = 1e-3
# A frame says nothing about an axis that has less than this share of its best axis's information.
_BLIND = 1e-12
# Frames with less than this share of the usual information on their worst axis take no part in the gyro's bias.
_WEAK = 0.01
# A turn within a frame of more than this, in rad, does show how the sensors sit on the gyro.
_TELLING_TURN = 0.1


@host_function
def _mark_frames(epochs_ns: Array, present: Array, linked: Array, windows_ns: Array, begins: Array) -> None:
    began_ns, seen, carried = 0, -1, True
    for k in range(len(begins)):
        carried = carried and linked[k]
        begins[k] = seen & present[k] != 0 or epochs_ns[k] - began_ns > windows_ns[0 if carried else 1]
        if begins[k]:
            began_ns, seen, carried = epochs_ns[k], 0, True
        seen |= present[k]


def first_epochs(sightings: Sightings, linked: Array, window: float, still_window: float) -> Array:
    """Of each frame. A frame ends when one of its sensors is read again, or its window closes."""
    present = np.bitwise_or.reduceat(np.left_shift(1, sightings.sensor, dtype="i8"), sightings.bounds[:-1])
    begins = np.zeros(len(present), bool)
    _mark_frames(sightings.epochs_ns, present, linked, np.array([window, still_window], float) * NANOSECONDS, begins)
    return np.flatnonzero(begins)


class _Projection(NamedTuple):
    """Some frames. For each sighting: its `rows` (n, 3, r + 1) of parameters and residual, with its frame's attitude
    projected out, their `sigma`, and how far a gyro's bias of 1 rad/s would move them, in `reach`.

    For each frame: its best `attitudes`, and the `strengths` (3) of its information on them, 0 where it is blind.
    """

    rows: Array
    sigma: Array
    reach: Array
    attitudes: Rotation
    strengths: Array
    largest_turn: float


class BatchFit:
    """Sightings are carried to their frame's first epoch by the gyro or, failing that, by an attitude sensor."""

    def __init__(self, sightings: Sightings, gyro: GyroLog | None, window: float | None) -> None:
        self._sightings, self._gyro, self._bias = sightings, gyro, np.zeros(3)
        self._stand_in = None if gyro else self._find_stand_in()
        rates = gyro.rates if gyro else self._stand_in and self._stand_in[1]
        linked = rates.linked(sightings.epochs_ns) if rates else np.zeros(len(sightings.epochs_ns), bool)
        still = window if window is not None and not linked.any() else _STILL_WINDOW
        epochs = first_epochs(sightings, linked, _CARRIED_WINDOW if window is None else window, still)
        self._bounds, self._times_ns = np.append(sightings.bounds[epochs], len(sightings)), sightings.epochs_ns[epochs]
        self._arcs, self._blocks = np.cumsum(~linked, dtype="i4")[epochs], blocks(self._bounds)
        frame = np.repeat(np.arange(len(epochs), dtype="i4"), np.diff(self._bounds))
        self._misfit = Misfit.blank(np.zeros(len(frame), "u2"), frame)
        self._attitudes, self._weakest = np.zeros((len(epochs), 4)), np.zeros(len(epochs))
        calibrated = [name in sightings.parameters.calibrated for name in sightings.channels]
        if not (any(calibrated) or (sightings.sensor != sightings.sensor[self._bounds[:-1]][frame]).any()):
            raise InputError(
                "the batch method compares sensors that are read together, and no two are: "
                + (
                    "use --method two-stage"
                    if gyro
                    else "add a gyro's log, or a second sensor's, or raise align.window"
                )
            )

    def _find_stand_in(self) -> tuple[str, Rates] | None:
        channels, sensors = self._sightings.channels, self._sightings.parameters.sensors
        names = [name for name in channels if isinstance(sensors[name], AttitudeSensor) and len(channels[name]) > 2]
        name = max(names, key=lambda name: len(channels[name]), default=None)
        return (name, rates) if name and (rates := Rates.of_quaternions(channels[name])) else None

    def _turns(self, earlier_ns: Array, later_ns: Array) -> Turns:
        no_scale = np.zeros((3, 3))
        if self._gyro:
            return self._gyro.turns(earlier_ns, later_ns, no_scale, self._bias)
        if self._stand_in:
            name, rates = self._stand_in
            mount = self._sightings.parameters.mount(self._values, name)
            return rates.turns(earlier_ns, later_ns, mount, no_scale, self._bias)
        return Turns.none(len(later_ns))

    def _span(self, frames: slice) -> slice:
        return slice(*self._bounds[[frames.start, frames.stop]].tolist())

    def _project(self, frames: slice, attitudes: Rotation | None = None) -> _Projection:
        """About these attitudes, or else about each frame's own solution of Wahba's problem."""
        sightings, span = self._sightings, self._span(frames)
        frame, firsts = self._misfit.frame[span] - frames.start, self._bounds[frames] - span.start
        began_ns, time_ns = self._times_ns[frames][frame], sightings.time_ns(span)
        waited, late = (time_ns - began_ns) / NANOSECONDS, np.flatnonzero(time_ns > began_ns)
        turns = self._turns(began_ns[late], time_ns[late]).rotations if len(late) else Rotation.identity(1)
        back = turns.as_matrix().mT
        if attitudes is None:
            profiles, weights = sightings.profiles(self._values, span)
            profiles[late] = profiles[late] @ back
            attitudes = best_attitudes(np.add.reduceat(weights[:, None, None] * profiles, firsts))
        carried = attitudes.as_quat()[frame]
        if len(late):
            carried[late] = (Rotation.from_quat(carried[late]) * turns).as_quat()
        walk = max(self._gyro.sensor.axis_noise) if self._gyro else 0.0
        rows = sightings.linearise(self._values, span, carried, walk**2 * waited)
        by_attitude, both = rows.attitude, np.concatenate([rows.parameters, rows.residual[:, :, None]], axis=2)
        by_attitude[late] = by_attitude[late] @ back
        strengths, axes = np.linalg.eigh(np.add.reduceat(by_attitude.mT @ by_attitude, firsts))
        strengths *= strengths > _BLIND * strengths[:, 2:]
        inverse = axes * np.divide(1, strengths, out=np.zeros_like(strengths), where=strengths > 0)[:, None] @ axes.mT
        absorbed = inverse @ np.add.reduceat(by_attitude.mT @ both, firsts)
        both -= by_attitude @ absorbed[frame]
        reach, best = waited * lengths(by_attitude.reshape(-1, 9)), attitudes * Rotation.from_rotvec(absorbed[:, :, -1])
        return _Projection(both, rows.sigma, reach, best, strengths, float(np.max(turns.magnitude())))

    def linearise(self, values: Array) -> Misfit:
        self._values, misfit = values, self._misfit
        self._reach = self._largest_turn = 0.0
        self._reduced: tuple[Array, Array] | None = None
        for frames in self._blocks:
            span, found = self._span(frames), self._project(frames)
            frame, firsts = misfit.frame[span] - frames.start, self._bounds[frames] - span.start
            residual, absorbed = found.rows[:, :, -1], np.count_nonzero(found.strengths, axis=1)
            misfit.square[span] = np.add.reduceat(np.square(residual).sum(axis=1), firsts)[frame]
            misfit.freedom[span] = (np.add.reduceat(self._sightings.freedom[span], firsts, dtype=int) - absorbed)[frame]
            misfit.residual[span] = residual * found.sigma
            self._attitudes[frames], self._weakest[frames] = found.attitudes.as_quat(), found.strengths[:, 0]
            self._reach = max(self._reach, float(found.reach.max()))
            self._largest_turn = max(self._largest_turn, found.largest_turn)
        return misfit

    def _reduce(self, used: Array) -> Array:
        """A few rows that say all that the used sightings do."""
        parameters = self._sightings.parameters
        upper = np.zeros((0, parameters.size + 1))
        for frames in self._blocks:
            rows = self._project(frames, Rotation.from_quat(self._attitudes[frames])).rows[used[self._span(frames)]]
            if not (self._gyro and self._largest_turn > _TELLING_TURN):
                self._hide_common_rotation(rows)
            upper = np.asarray(np.linalg.qr(np.vstack([upper, rows.reshape(-1, parameters.size + 1)]), mode="r"))
        return upper

    def _hide_common_rotation(self, rows: Array) -> None:
        """Let the carrying turn with one sensor's mount, or its small errors would seem to reveal that rotation."""
        parameters = self._sightings.parameters
        anchor = parameters.columns(self._stand_in[0] if self._stand_in else parameters.reference, "misalignment")
        rows[:, :, anchor] -= sum(rows[:, :, at : at + 3] for at in range(0, parameters.misalignments.stop, 3))

    def solve(self, used: Array, mean: Array, sigma: Array) -> Gaussian:
        if self._reduced is None or not np.array_equal(self._reduced[0], used):
            self._reduced = used, self._reduce(used)
        size = len(mean)
        prior = np.column_stack([np.eye(size), mean]) / sigma[:, None]
        upper = np.asarray(np.linalg.qr(np.vstack([prior, self._reduced[1]]), mode="r"))[:size]
        root = solve_triangular(upper[:, :size], np.eye(size))
        return Gaussian(root @ upper[:, size], root)

    def follow(self, used: Array, step: Array) -> float:
        """Take the gyro's bias from how it drifts against the frames' attitudes, or it would pass for misalignment."""
        sound = used[self._bounds[:-1]] & (self._weakest > 0)
        if not (self._gyro and self._reach and sound.any()):
            return 0.0
        frames = np.flatnonzero(sound & (self._weakest > _WEAK * np.median(self._weakest[sound])))
        pairs = np.flatnonzero(np.diff(self._arcs[frames]) == 0)
        normal, right = np.zeros((3, 3)), np.zeros(3)
        for some in np.array_split(pairs, min(len(self._blocks), len(pairs))) if len(pairs) else ():
            earlier, later = frames[some], frames[some + 1]
            turns = self._turns(self._times_ns[earlier], self._times_ns[later])
            before, after = Rotation.from_quat(self._attitudes[earlier]), Rotation.from_quat(self._attitudes[later])
            # Weighted so that the frames' own errors cancel along the chain.
            weights = np.sqrt(NANOSECONDS / (self._times_ns[later] - self._times_ns[earlier]))[:, None]
            design = (turns.sensitivity[:, :, :3] * weights[:, :, None]).reshape(-1, 3)
            normal += design.T @ design
            right += design.T @ ((after.inv() * before * turns.rotations).as_rotvec() * weights).ravel()
        change = np.linalg.lstsq(normal, right, rcond=1e-6)[0]
        self._bias = self._bias + change
        return float(np.linalg.norm(change) * self._reach)
