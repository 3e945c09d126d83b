"""The fit that uses the gyro: an attitude at every epoch, tied together by the rates.

The states are the attitude error in body axes and the wander of the gyro's bias. The bias that it
wanders from is a parameter. Each pass is linearised about the smoothed attitudes of the pass before.
"""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.estimators.attitude.measurement import body_axis_variance
from flightsw.jit import host_function
from flightsw.kernels.linalg import cholesky, store
from flightsw.kernels.quaternion import attitude_matrix, compose, normalise, rotation_between
from flightsw.kernels.vector import dot
from flightsw.records import Array
from ground.analysis.alignment.eclipse import smoothed_attitudes
from ground.analysis.alignment.filters import STATES, LinearModel, smooth
from ground.analysis.alignment.fit import Gaussian, Misfit
from ground.analysis.alignment.gyros import GyroLog, Turns
from ground.analysis.alignment.sightings import Rows, Sightings, best_attitudes, blocks
from ground.analysis.matrices import matrix
from ground.analysis.screening.readings import lengths

Solver = Callable[[Iterable[LinearModel], Array, Array], Gaussian]

# The sigma, in rad, of an attitude that no gyro reading leads up to.
_UNKNOWN_ATTITUDE = 3.0
# The wander starts from nothing, but the smoother inverts its root. In rad/s.
_LEAST_WANDER = 1e-14
# A first attitude is fitted to the sightings within these limits either side: drift in rad, and seconds.
_FIRST_DRIFT = 0.02
_FIRST_SPAN = 300.0
_FIRST_NEIGHBOURS = 4
_JUMP = math.cos(0.2 / 2)  # The product of quaternions that are 0.2 rad apart.
_ONE_DIRECTION = 0.01
_LARGEST_TURN = 0.5
# A sighting that alone fixes the attitude has no residual and no variance: this keeps their ratio finite.
_MOST_LEVERAGE = 0.99
# Under this, three terms of a series give the variance's inverse to a thousandth.
_SLIGHT_LEVERAGE = 0.1


@host_function
def _fill_dynamics(turns: Turns, dt: Array, attitudes: Array, white: Array, walk: float, model: LinearModel) -> None:
    """All but the `forcing`. `attitudes` begin an epoch earlier, and `white` is the angle walk's variance by axis."""
    spread = np.zeros((3, 3))
    for k in range(len(dt)):
        carry, by_bias = attitude_matrix(turns.quaternions[k]), matrix(turns.sensitivity[k])
        offset = rotation_between(attitudes[k + 1], compose(attitudes[k], turns.quaternions[k]))
        wander, transition, noise_root = walk * math.sqrt(dt[k]), model.transition[k], model.noise_root[k]
        for i in range(3):
            for j in range(3):
                turned = dot((carry[i][0] * white[0], carry[i][1] * white[1], carry[i][2] * white[2]), carry[j])
                spread[i, j] = dt[k] * (white[i] * (i == j) + turned) / 2 + wander**2 * dot(by_bias[i], by_bias[j]) / 12
        cholesky(spread)
        for i in range(3):
            model.offset[k, i], transition[3 + i, 3 + i], noise_root[3 + i, 3 + i] = offset[i], 1.0, wander
            for j in range(3):
                transition[i, j], transition[i, 3 + j] = carry[i][j], -by_bias[i][j]
                noise_root[i, j], noise_root[i, 3 + j] = spread[i, j] * (j <= i), -wander * by_bias[i][j] / 2


@host_function
def _chain(first: Array, turns: Array, attitudes: Array) -> None:
    for k in range(len(turns)):
        store(attitudes[k], normalise(compose(attitudes[k - 1] if k else first, turns[k])))


def _squares(residuals: Array, spreads: Array) -> Array:
    """The chi-squares of residuals whose variances are I + `spreads`."""
    slight = np.abs(np.einsum("kii->k", spreads)) < _SLIGHT_LEVERAGE
    once = np.einsum("kij,kj->ki", spreads, residuals)
    squares = np.einsum("ki,ki->k", residuals, residuals - once) + np.einsum("ki,ki->k", once, once)
    strengths, axes = np.linalg.eigh(np.eye(3) + spreads[~slight])
    along = (residuals[~slight, None] @ axes)[:, 0]
    squares[~slight] = (along**2 / np.maximum(strengths, 1 - _MOST_LEVERAGE)).sum(axis=1)
    return np.asarray(squares)


class TrajectoryFit:
    """Its linear model is made anew, one of the `blocks` of epochs at a time, whenever it is needed."""

    def __init__(self, sightings: Sightings, gyro: GyroLog, solver: Solver, values: Array) -> None:
        self._sightings, self._gyro, self._solver = sightings, gyro, solver
        self._values, self.blocks = values, blocks(sightings.bounds)
        self._linked = gyro.rates.linked(sightings.epochs_ns)
        first = self._first_attitudes()
        self._attitudes = smoothed_attitudes(sightings, gyro.readings, values) if first is None else first
        # The attitudes' covariance, and the sightings that it comes from.
        self._covariance, self._used = np.zeros((len(self._attitudes), 3, 3)), np.zeros(len(sightings), bool)
        self._misfit = Misfit.blank(sightings.freedom, np.arange(len(sightings), dtype="i4"))

    def _span(self, epochs: slice) -> slice:
        return slice(*self._sightings.bounds[[epochs.start, epochs.stop]].tolist())

    def _turns(self, epochs: slice) -> tuple[Array, Turns]:
        """The epochs with the one before, and the turn that leads to each."""
        times_ns = self._sightings.epochs_ns[edges := np.maximum(np.arange(epochs.start - 1, epochs.stop), 0)]
        errors = self._sightings.parameters.errors(self._values, self._gyro.name)
        return edges, self._gyro.turns(times_ns[:-1], times_ns[1:], *errors)

    def _first_attitudes(self) -> Array | None:
        """Wahba's problem on the sightings around each epoch, so that no one of them is taken on trust.

        None if they jump about where those sightings are all of one direction.
        """
        sightings, epochs_ns = self._sightings, self._sightings.epochs_ns
        attitudes, totals = np.tile([0.0, 0.0, 0.0, 1.0], (len(epochs_ns), 1)), np.zeros((len(epochs_ns) + 1, 3, 3))
        for epochs in self.blocks:
            span, (edges, turns) = self._span(epochs), self._turns(epochs)
            _chain(attitudes[edges[0]].copy(), turns.quaternions, attitudes[epochs])
            profiles = np.add.reduceat(sightings.profiles(self._values, span)[0], sightings.bounds[epochs] - span.start)
            profiles = profiles @ Rotation.from_quat(attitudes[epochs]).as_matrix().mT
            totals[1:][epochs] = totals[epochs.start] + np.cumsum(profiles, axis=0)
        span_ns = round(min(_FIRST_DRIFT / self._gyro.sensor.bias_sigma, _FIRST_SPAN) * NANOSECONDS)
        arcs = np.cumsum(~self._linked)
        for epochs in self.blocks:
            here = np.arange(epochs.start, epochs.stop)
            start = np.minimum(np.searchsorted(epochs_ns, epochs_ns[epochs] - span_ns), here - _FIRST_NEIGHBOURS)
            stop = np.maximum(np.searchsorted(epochs_ns, epochs_ns[epochs] + span_ns), here + _FIRST_NEIGHBOURS + 1)
            start = np.maximum(start, np.searchsorted(arcs, arcs[epochs]))
            stop = np.minimum(stop, np.searchsorted(arcs, arcs[epochs], side="right"))
            best = best_attitudes(profiles := totals[stop] - totals[start])
            jumps = self._linked[epochs][1:] & (
                np.abs(np.sum(best.as_quat()[1:] * best.as_quat()[:-1], axis=1)) < _JUMP
            )
            spreads = np.linalg.svd(profiles[1:][jumps], compute_uv=False)
            if (spreads[:, 1] < _ONE_DIRECTION * spreads[:, 0]).any():
                return None
            attitudes[epochs] = (best * Rotation.from_quat(attitudes[epochs])).as_quat()
        return attitudes

    def _rows(self, span: slice) -> Rows:
        return self._sightings.linearise(self._values, span, self._attitudes[self._sightings.epoch[span]])

    def linearise(self, values: Array) -> Misfit:
        """Each sighting is tested against what all the others, earlier and later, say that it should be."""
        self._values, misfit = values, self._misfit
        for span in map(self._span, self.blocks):
            rows, signs = self._rows(span), np.where(self._used[span], -1.0, 1.0)[:, None, None]
            spreads = rows.attitude @ self._covariance[self._sightings.epoch[span]] @ rows.attitude.mT
            misfit.square[span], misfit.residual[span] = (
                _squares(rows.residual, signs * spreads),
                rows.residual * rows.sigma,
            )
        return misfit

    def model(self, used: Array, epochs: slice) -> LinearModel:
        """The problem as last linearised, with the `used` sightings."""
        sightings, parameters, gyro = self._sightings, self._sightings.parameters, self._gyro
        span, (edges, turns), count = self._span(epochs), self._turns(epochs), epochs.stop - epochs.start
        rows, kept = self._rows(span), slice(None) if used[span].all() else used[span]
        model = LinearModel(
            transition=np.zeros((count, STATES, STATES)),
            forcing=np.zeros((count, STATES, parameters.size)),
            offset=np.zeros((count, STATES)),
            noise_root=np.zeros((count, STATES, STATES)),
            bounds=3 * np.searchsorted(sightings.epoch[span][kept], np.arange(epochs.start, epochs.stop + 1)),
            rows=np.pad(rows.attitude[kept].reshape(-1, 3), ((0, 0), (0, STATES - 3))),
            parameter_rows=rows.parameters[kept].reshape(-1, parameters.size),
            measured=rows.residual[kept].ravel(),
        )
        dt, white = np.diff(sightings.epochs_ns[edges]) / NANOSECONDS, np.array(body_axis_variance(gyro.sensor), float)
        _fill_dynamics(turns, dt, self._attitudes[edges], white, float(gyro.sensor.bias_walk), model)
        by_scale = turns.sensitivity[:, :, 3:] @ parameters.scale_basis(gyro.name).reshape(-1, 9).T
        model.forcing[:, :3, parameters.columns(gyro.name, "bias")] = -turns.sensitivity[:, :, :3]
        model.forcing[:, :3, parameters.columns(gyro.name, "scale")] = -by_scale
        if not epochs.start:
            model.noise_root[0, 3:, 3:] = _LEAST_WANDER * np.eye(3)
        unlinked = np.flatnonzero(~self._linked[epochs])
        for matrices in (model.transition, model.forcing, model.offset, model.noise_root):
            matrices[unlinked, :3] = 0.0
        model.noise_root[unlinked, :3, :3] = _UNKNOWN_ATTITUDE * np.eye(3)
        return model

    def solve(self, used: Array, mean: Array, sigma: Array) -> Gaussian:
        return self._solver((self.model(used, epochs) for epochs in self.blocks), mean, sigma)

    def follow(self, used: Array, step: Array) -> float:
        self._used, largest = used, 0.0
        for epochs, model, states, covariance in smooth(functools.partial(self.model, used), self.blocks, step):
            turns = states[:, :3] * _LARGEST_TURN / np.maximum(lengths(states[:, :3]), _LARGEST_TURN)[:, None]
            self._attitudes[epochs] = (
                Rotation.from_quat(self._attitudes[epochs]) * Rotation.from_rotvec(turns)
            ).as_quat()
            self._covariance[epochs] = covariance[:, :3, :3]
            changes = np.einsum("ij,ij->i", model.rows[:, :3], np.repeat(turns, np.diff(model.bounds), axis=0))
            largest = max(largest, float(np.abs(changes).max(initial=0.0)))
        return largest
