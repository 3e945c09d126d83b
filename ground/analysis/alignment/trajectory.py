"""The fit that uses the gyro: an attitude at every epoch, tied together by the rates.

The states are the attitude error in body axes and the wander of the gyro's bias. The bias that it
wanders from is a parameter. Each pass is linearised about the smoothed attitudes of the pass before.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.estimators.attitude.measurement import body_axis_variance
from flightsw.records import Array
from ground.analysis.alignment.filters import STATES, LinearModel, smooth
from ground.analysis.alignment.fit import Gaussian, Misfit
from ground.analysis.alignment.gyros import GyroLog, Track
from ground.analysis.alignment.sightings import Sightings, best_attitudes

Solver = Callable[[LinearModel, Array, Array], Gaussian]

# The sigma, in rad, of an attitude that no gyro reading leads up to.
_UNKNOWN_ATTITUDE = 3.0
# The wander starts from nothing, but the smoother inverts its root. In rad/s.
_LEAST_WANDER = 1e-14
# A first attitude is fitted to the sightings within these limits either side: drift in rad, and seconds.
_FIRST_DRIFT = 0.02
_FIRST_SPAN = 300.0
_FIRST_NEIGHBOURS = 4
_LARGEST_TURN = 0.5
# A sighting that alone fixes the attitude has no residual and no variance: this keeps their ratio finite.
_MOST_LEVERAGE = 0.99


class TrajectoryFit:
    def __init__(self, sightings: Sightings, gyro: GyroLog, solver: Solver) -> None:
        self._sightings, self._gyro, self._solver = sightings, gyro, solver
        values = np.zeros(sightings.parameters.size)
        self._attitudes = self._first_attitudes(values, self._track(values))
        # What the sightings at hand add to, or take from, the variance of each residual.
        self._spread = np.zeros((len(sightings), 3, 3))

    def _track(self, values: Array) -> Track:
        return self._gyro.track(self._sightings.epochs_ns, *self._sightings.parameters.errors(values, self._gyro.name))

    def _first_attitudes(self, values: Array, track: Track) -> Rotation:
        """Wahba's problem on the sightings around each epoch, so that no one of them is taken on trust."""
        sightings, epochs_ns = self._sightings, self._sightings.epochs_ns
        profiles = sightings.profiles(values)[0] @ track.attitudes[sightings.epoch].inv().as_matrix()
        totals = np.zeros((len(epochs_ns) + 1, 3, 3))
        np.add.at(totals, sightings.epoch + 1, profiles)
        totals = np.cumsum(totals, axis=0)
        span_ns = round(min(_FIRST_DRIFT / self._gyro.sensor.bias_sigma, _FIRST_SPAN) * NANOSECONDS)
        here, arcs = np.arange(len(epochs_ns)), np.cumsum(~track.linked)
        start = np.minimum(np.searchsorted(epochs_ns, epochs_ns - span_ns), here - _FIRST_NEIGHBOURS)
        stop = np.maximum(np.searchsorted(epochs_ns, epochs_ns + span_ns), here + _FIRST_NEIGHBOURS + 1)
        start = np.maximum(start, np.searchsorted(arcs, arcs))
        stop = np.minimum(stop, np.searchsorted(arcs, arcs, side="right"))
        return best_attitudes(totals[stop] - totals[start]) * track.attitudes

    def linearise(self, values: Array) -> Misfit:
        """Each sighting is tested against what all the others, earlier and later, say that it should be."""
        sightings = self._sightings
        self._dynamics = self._linearise_dynamics(self._track(values))
        self._rows = rows = sightings.linearise(values, self._attitudes[sightings.epoch])
        variance = np.eye(3) + rows.attitude @ self._spread @ rows.attitude.mT
        strengths, axes = np.linalg.eigh(variance)
        along = (rows.residual[:, None] @ axes)[:, 0]
        square = (along**2 / np.maximum(strengths, 1 - _MOST_LEVERAGE)).sum(axis=1)
        return Misfit(square, sightings.freedom, np.arange(len(square)), rows.residual * rows.sigma)

    def _linearise_dynamics(self, track: Track) -> tuple[Array, Array, Array, Array]:
        parameters, gyro, count = self._sightings.parameters, self._gyro.sensor, len(track.linked)
        later = np.arange(count)
        earlier = np.maximum(later - 1, 0)
        dt = np.diff(self._sightings.epochs_ns, prepend=self._sightings.epochs_ns[0])[:, None, None] / NANOSECONDS
        turns, sensitivity = track.between(earlier, later)
        carry, by_bias = turns.inv().as_matrix(), sensitivity[:, :, :3]

        transition = np.tile(np.eye(STATES), (count, 1, 1))
        transition[:, :3] = np.concatenate([carry, -by_bias], axis=2)
        name = self._gyro.name
        forcing = np.zeros((count, STATES, parameters.size))
        forcing[:, :3, parameters.columns(name, "bias")] = -by_bias
        by_scale = sensitivity[:, :, 3:] @ parameters.scale_basis(name).reshape(-1, 9).T
        forcing[:, :3, parameters.columns(name, "scale")] = -by_scale
        offset = np.zeros((count, STATES))
        offset[:, :3] = (self._attitudes.inv() * self._attitudes[earlier] * turns).as_rotvec()

        white, wander = np.diag(body_axis_variance(gyro)), gyro.bias_walk * np.sqrt(dt)
        spread = dt * (white + carry @ white @ carry.mT) / 2 + wander**2 * by_bias @ by_bias.mT / 12
        noise_root = np.zeros((count, STATES, STATES))
        noise_root[1:, :3, :3] = np.linalg.cholesky(spread[1:])
        noise_root[:, :3, 3:], noise_root[:, 3:, 3:] = -wander * by_bias / 2, wander * np.eye(3)
        noise_root[0, 3:, 3:] = _LEAST_WANDER * np.eye(3)

        for matrices in (transition, forcing, offset, noise_root):
            matrices[~track.linked, :3] = 0.0
        noise_root[~track.linked, :3, :3] = _UNKNOWN_ATTITUDE * np.eye(3)
        return transition, forcing, offset, noise_root

    def model(self, used: Array) -> LinearModel:
        """The problem as last linearised, with the `used` sightings."""
        rows, epochs = self._rows, self._sightings.epoch[used]
        return LinearModel(
            *self._dynamics,
            bounds=3 * np.searchsorted(epochs, np.arange(len(self._attitudes) + 1)),
            rows=np.pad(rows.attitude[used].reshape(-1, 3), ((0, 0), (0, STATES - 3))),
            parameter_rows=rows.parameters[used].reshape(-1, rows.parameters.shape[2]),
            measured=rows.residual[used].ravel(),
        )

    def solve(self, used: Array, mean: Array, sigma: Array) -> Gaussian:
        return self._solver(self.model(used), mean, sigma)

    def follow(self, used: Array, step: Array) -> float:
        states, covariance = smooth(self.model(used), step)
        epoch, turns = self._sightings.epoch, states[:, :3]
        turns *= _LARGEST_TURN / np.maximum(np.linalg.norm(turns, axis=1, keepdims=True), _LARGEST_TURN)
        self._attitudes = self._attitudes * Rotation.from_rotvec(turns)
        self._spread = covariance[epoch, :3, :3] * np.where(used, -1.0, 1.0)[:, None, None]
        return float(np.abs(self._rows.attitude @ turns[epoch, :, None])[used].max(initial=0.0))
