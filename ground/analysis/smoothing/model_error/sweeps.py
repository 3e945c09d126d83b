"""The compiled passes over an arc: a first guess, and the two halves of a Gauss-Newton step.

The cost is that of Crassidis and Markley, "A Minimum Model Error Approach for Attitude Estimation", in
discrete form. A track has an attitude q and a rate correction b at each sample:

    q[k+1] = turn(q[k], (gyro[k] + b[k]) dt[k])        b[k] = memory b[k-1] + e[k]
    cost = 1/2 sum |whitened residual|^2 + 1/2 sum stiffness[k] |e[k]|^2

`memory` is 0 for order 1 and 1 for order 2, so that one Riccati sweep serves both. In the names of its
blocks, `a` is the attitude error in body axes.
"""

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import (
    Quaternion,
    attitude_matrix,
    compose,
    conjugate,
    from_rotation_vector,
    normalise,
    quaternion,
    rate_jacobian,
    rotate_back,
    rotation_between,
    turn,
)
from flightsw.kernels.vector import Vector, add, dot, norm, scale, subtract, vector
from flightsw.records import Array, Record, record
from ground.analysis.matrices import (
    ZERO,
    ZERO_VECTOR,
    Matrix,
    apply,
    apply_back,
    cross_rows,
    inverse,
    matrix,
    plus,
    plus_identity,
    put,
    scaled,
    symmetric,
    times,
    transpose,
)

STATE = record(q=("f8", 4), b=("f8", 3))
GAIN = record(spread=("f8", 3, 3), feedback=("f8", 3, 3), step=("f8", 3))
"""The best change in b is step + feedback a + stiffness spread (the change carried over), with covariance spread."""

_SETTLING_STEPS = 200
_LARGEST_CORRECTION = 1.0  # rad: a wild reading must not spin the guess round.


@kernel
def _linearise(reading: Record, sensor: Record, q: Quaternion) -> tuple[Vector, Matrix]:
    """The whitened residual, and the rows by which an attitude error explains it."""
    whitening = matrix(sensor.whitening)
    if sensor.gives_attitude:
        x, y, z, w = compose(conjugate(q), quaternion(reading.value))
        half = (x, y, z) if w >= 0.0 else (-x, -y, -z)
        rows = plus(scaled(whitening, abs(w)), cross_rows(whitening, scale(half, -1.0)))
        return apply(whitening, scale(half, 2.0)), rows
    predicted = rotate_back(q, vector(reading.reference))
    return apply(whitening, subtract(vector(reading.value), predicted)), cross_rows(whitening, predicted)


@entry
def _evidence(sample: Record, readings: Array, sensors: Array, used: Array, q: Quaternion) -> tuple[Matrix, Vector]:
    """The information and the score of the sample's readings."""
    information: Matrix = ZERO
    score: Vector = ZERO_VECTOR
    for i in range(sample.first, sample.stop):
        if used[i]:
            residual, rows = _linearise(readings[i], sensors[readings[i].sensor], q)
            information = plus(information, symmetric(times(transpose(rows), rows)))
            score = add(score, apply_back(rows, residual))
    return information, score


@kernel
def _turned(sample: Record, b: Vector) -> Vector:
    return scale(add(vector(sample.gyro), b), sample.dt)


@kernel
def _transition(sample: Record, state: Record) -> tuple[Matrix, Matrix]:
    """How the next attitude error depends on this one, and on a change in b."""
    turned = _turned(sample, vector(state.b))
    return attitude_matrix(from_rotation_vector(turned)), scaled(rate_jacobian(turned), sample.dt)


@entry
def _correction(sample: Record, readings: Array, sensors: Array, used: Array, q: Quaternion, lag: float) -> Vector:
    """The first-order predictive filter's, with the weight that makes it lag by about `lag` samples."""
    information, score = _evidence(sample, readings, sensors, used, q)
    mean = 0.5 * (information[0][0] + information[1][1] + information[2][2])
    if not mean > 0.0:
        return ZERO_VECTOR
    correction = apply(inverse(plus_identity(information, lag * mean)), score)
    return scale(correction, 1.0 / max(norm(correction) / _LARGEST_CORRECTION, 1.0))


@entry
def guess(samples: Array, readings: Array, sensors: Array, used: Array, lag: float, free: Array, track: Array) -> None:
    """Fill `track` by filtering from its first state. Only the `free` (6) parts of that state are changed."""
    q, nominal = quaternion(track[0].q), vector(track[0].b)
    for _ in range(_SETTLING_STEPS if free[0] else 0):
        q = normalise(turn(q, _correction(samples[0], readings, sensors, used, q, lag)))
    b = nominal
    for k in range(len(samples)):
        if k + 1 < len(samples) and (k > 0 or free[3]):
            expected = turn(q, _turned(samples[k], nominal))
            correction = _correction(samples[k + 1], readings, sensors, used, expected, lag)
            b = add(nominal, scale(correction, 1.0 / samples[k].dt))
        store(track[k].q, q)
        store(track[k].b, b)
        q = normalise(turn(q, _turned(samples[k], b)))


@entry
def residual_squares(samples: Array, readings: Array, sensors: Array, track: Array, squares: Array) -> None:
    for k in range(len(samples)):
        for i in range(samples[k].first, samples[k].stop):
            residual, _ = _linearise(readings[i], sensors[readings[i].sensor], quaternion(track[k].q))
            squares[i] = dot(residual, residual)


@entry
def fill_residuals(samples: Array, readings: Array, sensors: Array, track: Array, residuals: Array) -> None:
    for k in range(len(samples)):
        for i in range(samples[k].first, samples[k].stop):
            store(residuals[i], _linearise(readings[i], sensors[readings[i].sensor], quaternion(track[k].q))[0])


@entry
def model_cost(track: Array, stiffness: Array, memory: float) -> float:
    total = 0.0
    carried: Vector = ZERO_VECTOR
    for k in range(len(track)):
        e = subtract(vector(track[k].b), carried)
        total += stiffness[k] * dot(e, e)
        carried = scale(vector(track[k].b), memory)
    return 0.5 * total


@entry
def backward(
    samples: Array,
    readings: Array,
    sensors: Array,
    used: Array,
    track: Array,
    stiffness: Array,
    memory: float,
    gains: Array,
) -> tuple[Matrix, Matrix, Matrix, Vector, Vector]:
    """Fill `gains`. Returns the blocks aa, ab and bb of the cost's Hessian in the first state, and its gradient."""
    aa: Matrix = ZERO
    ab: Matrix = ZERO
    bb: Matrix = ZERO
    ha: Vector = ZERO_VECTOR
    hb: Vector = ZERO_VECTOR
    for k in range(len(samples) - 1, -1, -1):
        information, score = _evidence(samples[k], readings, sensors, used, quaternion(track[k].q))
        aa, ha = plus(aa, information), subtract(ha, score)
        if k == 0:
            break
        # Minimise over e[k].
        e = subtract(vector(track[k].b), scale(vector(track[k - 1].b), memory))
        spread = inverse(plus_identity(bb, stiffness[k]))
        feedback = scaled(times(spread, transpose(ab)), -1.0)
        step = scale(apply(spread, add(scale(e, stiffness[k]), hb)), -1.0)
        put(gains[k].spread, spread)
        put(gains[k].feedback, feedback)
        store(gains[k].step, step)
        aa, ha = symmetric(plus(aa, times(ab, feedback))), add(ha, apply(ab, step))
        hb = scale(add(hb, apply(bb, step)), memory)
        ab = scaled(transpose(feedback), -memory * stiffness[k])
        bb = scaled(times(spread, bb), memory * stiffness[k])
        # Carry what is left back over the interval.
        rotation, coupling = _transition(samples[k - 1], track[k - 1])
        mixed = plus(times(aa, coupling), ab)
        bb = symmetric(plus(bb, plus(times(transpose(coupling), mixed), times(transpose(ab), coupling))))
        ab = times(transpose(rotation), mixed)
        aa = symmetric(times(transpose(rotation), times(aa, rotation)))
        ha, hb = apply_back(rotation, ha), add(hb, apply_back(coupling, ha))
    return aa, ab, plus_identity(bb, stiffness[0]), ha, add(hb, scale(vector(track[0].b), stiffness[0]))


@entry
def forward(
    samples: Array, old: Array, stiffness: Array, memory: float, gains: Array, first: Array, share: float, new: Array
) -> None:
    """Fill `new` by the nonlinear dynamics, with this `share` of the steps. `first` (6) is the first state's."""
    q = normalise(turn(quaternion(old[0].q), scale((first[0], first[1], first[2]), share)))
    change = scale((first[3], first[4], first[5]), share)
    for k in range(len(samples)):
        if k > 0:
            q = normalise(turn(q, _turned(samples[k - 1], vector(new[k - 1].b))))
            gain = gains[k]
            carried = apply(matrix(gain.spread), scale(change, memory * stiffness[k]))
            steered = apply(matrix(gain.feedback), rotation_between(quaternion(old[k].q), q))
            change = add(add(carried, steered), scale(vector(gain.step), share))
        store(new[k].q, q)
        store(new[k].b, add(vector(old[k].b), change))


@entry
def variances(
    samples: Array, track: Array, stiffness: Array, memory: float, gains: Array, first: Array, diagonal: Array
) -> None:
    """The `diagonal` (n, 6) of the inverse Hessian, from that of the `first` state (6, 6)."""
    aa, ab, bb = matrix(first[:3, :3]), matrix(first[:3, 3:]), matrix(first[3:, 3:])
    for k in range(len(samples)):
        if k > 0:
            rotation, coupling = _transition(samples[k - 1], track[k - 1])
            with_a = plus(times(rotation, aa), times(coupling, transpose(ab)))
            with_b = plus(times(rotation, ab), times(coupling, bb))
            aa = symmetric(plus(times(with_a, transpose(rotation)), times(with_b, transpose(coupling))))
            spread, feedback = matrix(gains[k].spread), matrix(gains[k].feedback)
            kept = scaled(spread, memory * stiffness[k])
            ab = plus(times(aa, transpose(feedback)), times(with_b, kept))
            old_with_new = plus(transpose(times(feedback, with_b)), times(bb, kept))
            bb = symmetric(plus(spread, plus(times(feedback, ab), times(kept, old_with_new))))
        for i in range(3):
            diagonal[k, i], diagonal[k, 3 + i] = aa[i][i], bb[i][i]
