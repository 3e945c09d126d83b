"""The attitude-independent batch: only what the sensors of one frame say about each other.

Each frame's residuals are projected on to the complement of its attitude. That is the information in
Shuster's pairwise cosines, with their correlations, and it needs no choice of pairs, which coplanar sensors defeat.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor
from flightsw.records import Array
from ground.analysis.alignment.fit import Gaussian, Misfit
from ground.analysis.alignment.gyros import GyroLog, Rates, Track
from ground.analysis.alignment.sightings import Sightings, best_attitudes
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


def frame_numbers(sightings: Sightings, linked: Array, window: float, still_window: float) -> Array:
    """The frame of each epoch. A frame ends when one of its sensors is read again, or its window closes."""
    present = np.zeros(len(sightings.epochs_ns), np.uint64)
    np.bitwise_or.at(present, sightings.epoch, np.uint64(1) << sightings.sensor.astype(np.uint64))
    begins, began_ns, seen, carried = [], 0, -1, True
    for time_ns, sensors, link in zip(sightings.epochs_ns.tolist(), present.tolist(), linked.tolist(), strict=True):
        carried = carried and link
        begins.append(bool(seen & sensors) or time_ns - began_ns > (window if carried else still_window) * NANOSECONDS)
        if begins[-1]:
            began_ns, seen, carried = time_ns, 0, True
        seen |= sensors
    return np.asarray(np.cumsum(begins) - 1)


class BatchFit:
    """Sightings are carried to their frame's first epoch by the gyro or, failing that, by an attitude sensor."""

    def __init__(self, sightings: Sightings, gyro: GyroLog | None, window: float | None) -> None:
        self._sightings, self._gyro, self._bias = sightings, gyro, np.zeros(3)
        self._stand_in = None if gyro else self._find_stand_in()
        linked = self._track(np.zeros(sightings.parameters.size)).linked
        still = window if window is not None and not linked.any() else _STILL_WINDOW
        frames = frame_numbers(sightings, linked, _CARRIED_WINDOW if window is None else window, still)
        self._frame = frames[sightings.epoch]
        self._firsts = np.flatnonzero(np.diff(self._frame, prepend=-1))
        self._epochs = sightings.epoch[self._firsts]
        self._arcs = np.cumsum(~linked)[self._epochs]
        calibrated = [name in sightings.parameters.calibrated for name in sightings.channels]
        if not (any(calibrated) or (sightings.sensor != sightings.sensor[self._firsts][self._frame]).any()):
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

    def _track(self, values: Array) -> Track:
        epochs_ns, no_scale = self._sightings.epochs_ns, np.zeros((3, 3))
        if self._gyro:
            return self._gyro.track(epochs_ns, no_scale, self._bias)
        if self._stand_in:
            name, rates = self._stand_in
            return rates.track(epochs_ns, self._sightings.parameters.mount(values, name), no_scale, self._bias)
        count = len(epochs_ns)
        return Track(Rotation.identity(count), np.zeros((count, 3, 12)), np.zeros(count, bool))

    def _by_frame(self, terms: Array) -> Array:
        return np.add.reduceat(terms, self._firsts)

    def linearise(self, values: Array) -> Misfit:
        sightings, frame = self._sightings, self._frame
        self._carried = self._track(values)
        turns, _ = self._carried.between(self._epochs[frame], sightings.epoch)
        back = turns.inv().as_matrix()
        profiles, weights = sightings.profiles(values)
        attitudes = best_attitudes(self._by_frame(weights[:, None, None] * profiles @ back))
        self._waited = (sightings.time_ns - sightings.time_ns[self._firsts][frame]) / NANOSECONDS
        walk = max(self._gyro.sensor.axis_noise) if self._gyro else 0.0
        rows = sightings.linearise(values, attitudes[frame] * turns, walk**2 * self._waited)
        by_attitude = rows.attitude @ back
        both = np.concatenate([rows.parameters, rows.residual[:, :, None]], axis=2)
        strengths, axes = np.linalg.eigh(self._by_frame(by_attitude.mT @ by_attitude))
        seen = strengths > _BLIND * strengths[:, 2:]
        inverse = axes * np.divide(1, strengths, out=np.zeros_like(strengths), where=seen)[:, None] @ axes.mT
        absorbed = inverse @ self._by_frame(by_attitude.mT @ both)
        self._projected = both - by_attitude @ absorbed[frame]
        if not (self._gyro and turns.magnitude().max() > _TELLING_TURN):
            self._hide_common_rotation()
        self._attitudes = attitudes * Rotation.from_rotvec(absorbed[:, :, -1])
        self._weakest, self._sharpness = strengths[:, 0] * seen[:, 0], np.linalg.norm(rows.attitude, axis=(1, 2))
        residual = self._projected[:, :, -1]
        square = self._by_frame(np.square(residual).sum(axis=1))
        freedom = self._by_frame(sightings.freedom) - seen.sum(axis=1)
        return Misfit(square[frame], freedom[frame], frame, residual * rows.sigma)

    def _hide_common_rotation(self) -> None:
        """Let the carrying turn with one sensor's mount, or its small errors would seem to reveal that rotation."""
        parameters = self._sightings.parameters
        anchor = parameters.columns(self._stand_in[0] if self._stand_in else parameters.reference, "misalignment")
        by_mount = self._projected[:, :, parameters.misalignments]
        self._projected[:, :, anchor] -= by_mount.reshape(len(by_mount), 3, -1, 3).sum(axis=2)

    def solve(self, used: Array, mean: Array, sigma: Array) -> Gaussian:
        size = len(mean)
        prior = np.column_stack([np.eye(size), mean]) / sigma[:, None]
        rows = np.vstack([prior, self._projected[used].reshape(-1, size + 1)])
        upper = np.asarray(np.linalg.qr(rows, mode="r"))[:size]
        root = solve_triangular(upper[:, :size], np.eye(size))
        return Gaussian(root @ upper[:, size], root)

    def follow(self, used: Array, step: Array) -> float:
        """Take the gyro's bias from how it drifts against the frames' attitudes, or it would pass for misalignment."""
        sound = used[self._firsts] & (self._weakest > 0)
        if not (self._gyro and self._waited.any() and sound.any()):
            return 0.0
        frames = np.flatnonzero(sound & (self._weakest > _WEAK * np.median(self._weakest[sound])))
        pairs = np.diff(self._arcs[frames]) == 0
        earlier, later = frames[:-1][pairs], frames[1:][pairs]
        if not len(later):
            return 0.0
        turns, sensitivity = self._carried.between(self._epochs[earlier], self._epochs[later])
        drift = (self._attitudes[later].inv() * self._attitudes[earlier] * turns).as_rotvec()
        # Weighted so that the frames' own errors cancel along the chain.
        times_ns = self._sightings.epochs_ns[self._epochs]
        weights = np.sqrt(NANOSECONDS / (times_ns[later] - times_ns[earlier]))[:, None]
        design = (sensitivity[:, :, :3] * weights[:, :, None]).reshape(-1, 3)
        change = np.linalg.lstsq(design, (drift * weights).ravel(), rcond=1e-3)[0]
        self._bias = self._bias + change
        return float(np.linalg.norm(change) * (self._waited * self._sharpness).max())
