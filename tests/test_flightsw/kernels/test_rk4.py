import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flightsw.jit import kernel
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper, rk4_transition_stepper


@kernel
def pendulum(push, t, x, rate):
    rate[0] = x[1]
    rate[1] = push * math.cos(t) - math.sin(x[0])


@kernel
def pendulum_with_matrix(push, t, x, matrix, rate, matrix_rate):
    pendulum(push, t, x, rate)
    for j in range(2):
        matrix_rate[0, j] = matrix[1, j]
        matrix_rate[1, j] = -math.cos(x[0]) * matrix[0, j]


def exact(start):
    swing = solve_ivp(
        lambda t, x: [x[1], 0.3 * np.cos(t) - np.sin(x[0])], (0, 2), start, "DOP853", rtol=1e-13, atol=1e-13
    )
    return swing.y[:, -1]


def test_the_error_falls_with_the_fourth_power_of_the_step():
    step, errors = rk4_stepper(pendulum), []
    for count in (40, 80):
        x, scratch = np.array([1.0, 0.2]), np.zeros(1, rk4_scratch(2))[0]
        for k in range(count):
            step(0.3, 2 * k / count, 2 / count, x, scratch)
        errors.append(np.linalg.norm(x - exact([1.0, 0.2])))
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.05)


def test_the_transition_matrix_matches_central_differences():
    step = rk4_transition_stepper(pendulum_with_matrix)
    start = np.array([1.0, 0.2])
    x, matrix, scratch = start.copy(), np.eye(2), np.zeros(1, rk4_scratch(2, 2))[0]
    for k in range(200):
        step(0.3, k / 100, 0.01, x, matrix, scratch)
    np.testing.assert_allclose(x, exact(start), atol=1e-9)
    differences = np.column_stack([(exact(start + d) - exact(start - d)) / 2e-5 for d in 1e-5 * np.eye(2)])
    np.testing.assert_allclose(matrix, differences, atol=1e-7)
