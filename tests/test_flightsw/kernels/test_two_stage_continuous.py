"""The continuous two-stage filter against the full Riccati equation, integrated by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK
from flightsw.kernels.two_stage_continuous import (
    continuous_layout,
    continuous_output,
    continuous_start,
    continuous_step,
)

FREQUENCY = 2e-3


def model(**matrices):
    stages = np.zeros(1, continuous_layout(2, 3, rows=2))[0]
    for name, value in matrices.items():
        stages[name] = value
    return stages


def telescope():
    """In arcsec and seconds. Its second row sees nothing."""
    return model(
        A=[[0, 1], [0, 0]],
        B=[[0, 0, 0], [1, 1, 0]],
        D=[[0, 0, 0], [0, 0, FREQUENCY], [0, -FREQUENCY, 0]],
        H=[[1, 0], [0, 0]],
        Q=np.diag([0, 6.283e-12]),
        R=5.274e-5,
    )


def riccati(stages, estimate, covariance, measured, command, duration):
    rates = np.block([[stages.A, stages.B], [np.zeros((3, 2)), stages.D]])
    rows, noise = np.hstack([stages.H, stages.C]), block_diag(stages.Q, np.zeros((3, 3)))

    def derivative(t, v):
        x, p = v[:5], v[5:].reshape(5, 5)
        gain = p @ rows.T / stages.R
        dx = rates @ x + np.r_[command(t), 0, 0, 0] + gain @ (measured(t) - rows @ x)
        return np.r_[dx, (rates @ p + p @ rates.T + noise - gain * stages.R @ gain.T).ravel()]

    end = solve_ivp(derivative, (0, duration), np.r_[estimate, covariance.ravel()], "DOP853", rtol=1e-11, atol=1e-22)
    return end.y[:5, -1], end.y[5:, -1].reshape(5, 5)


def gaps(stages, estimate, covariance, measured, command, duration, steps):
    """For each number of steps, the worst gap in the state, in sigma, and in the covariance, as a correlation."""
    expected, spread = riccati(stages, estimate, covariance, measured, command, duration)
    sigma, x, p = np.sqrt(np.diag(spread)), np.zeros(5), np.zeros((5, 5))
    for count in steps:
        assert continuous_start(stages, estimate, covariance) == OK
        dt = duration / count
        for k in range(count):
            nodes = dt * (k + np.array([0, 0.5, 1]))
            stages.measured, stages.command = [measured(t) for t in nodes], [command(t) for t in nodes]
            assert continuous_step(stages, dt) == OK
        continuous_output(stages, x, p)
        yield np.abs((x - expected) / sigma).max(), np.abs((p - spread) / np.outer(sigma, sigma)).max()


def test_the_telescope_follows_the_full_filter():
    prior = np.diag(np.square([2e-3, 5e-5, 1e-5, 1e-5, 1e-5]))
    signals = lambda t: [0.01 * np.sin(0.05 * t), 0], lambda t: [0, -1e-5 * (0.25 + np.cos(FREQUENCY * t))]
    (one_second,) = gaps(telescope(), np.zeros(5), prior, *signals, 640, [640])
    assert max(one_second) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_any_model_and_a_correlated_prior_converge_at_fourth_order(seed):
    rng = np.random.default_rng(seed)
    shapes = {"A": (2, 2), "B": (2, 3), "C": (2, 3), "D": (3, 3), "H": (2, 2)}
    stages = model(
        **{name: 0.5 * rng.normal(size=size) for name, size in shapes.items()}, Q=[[0.2, 0.1], [0.1, 0.3]], R=[1, 2]
    )
    root = rng.normal(size=(5, 8)) / 3
    signals = lambda t: [np.sin(t), np.cos(2 * t)], lambda t: [0.3 * t, np.sin(3 * t)]
    coarse, fine = np.array(list(gaps(stages, rng.normal(size=5), root @ root.T, *signals, 2, [100, 200])))
    assert fine.max() < 1e-7
    assert coarse / fine == pytest.approx([16, 16], rel=0.25)


def test_a_failure_leaves_the_filter_as_it_was():
    stages = telescope()
    assert continuous_start(stages, np.ones(5), np.eye(5)) == OK
    before = stages.packed.copy()
    assert continuous_start(stages, np.zeros(5), -np.eye(5)) == NOT_POSITIVE
    stages.measured = np.nan
    assert continuous_step(stages, 1e-5) == NOT_FINITE
    np.testing.assert_array_equal(stages.packed, before)
