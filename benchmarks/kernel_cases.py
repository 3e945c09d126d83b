"""Each kernel in a compiled loop over prepared inputs, beside its twin in `c/kernels.c` on the same record."""

import mmap

import numpy as np

from benchmarks import c_code
from flightsw.jit import entry
from flightsw.kernels.linalg import matrix_vector, store, store_matrix
from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.predictive import predictive_scratch, predictive_step
from flightsw.kernels.rk4 import rk4_scratch
from flightsw.kernels.square_root import potter_update, time_update
from flightsw.kernels.status import OK
from flightsw.models.spinner import rk4_step
from flightsw.records import filled
from ground import load_scenario

CASES = 64


@entry
def run_potter(memory, rounds):
    m = memory[0]
    for _ in range(rounds):
        store_matrix(m.root, m.first)
        for k in range(CASES):
            potter_update(m.x, m.root, m.rows[k], m.residuals[k], m.variance, m.work)


def potter_memory(random):
    return filled(
        x=np.zeros(7),
        root=np.zeros((7, 7)),
        first=random.normal(size=(7, 7)),
        rows=random.normal(size=(CASES, 7)),
        residuals=random.normal(size=CASES),
        variance=0.5,
        work=np.zeros((2, 7)),
    )


@entry
def run_rk4(memory, rounds):
    m = memory[0]
    for _ in range(rounds):
        store(m.x, m.first_x)
        store_matrix(m.root, m.first)
        for k in range(CASES):
            rk4_step(m.model, k * m.dt, m.dt, m.x, m.root, m.scratch)


def rk4_memory(random):
    model = load_scenario("spinner", {"model.dipole": 0.07}).model
    return filled(
        model=model.constants(),
        x=np.zeros(7),
        root=np.zeros((7, 7)),
        first_x=model.first_state(),
        first=model.first_root() @ random.normal(size=(7, 7)),
        dt=2.5,
        scratch=np.zeros((), rk4_scratch(7, 7)),
    )


@entry
def run_mekf(memory, rounds):
    """A time update and two three-axis readings."""
    m = memory[0]
    for _ in range(rounds):
        store_matrix(m.root, m.first)
        for k in range(CASES):
            mekf_predict(m.root, m.turns[k], m.dt, -1.0, m.noise, m.walk, m.scratch)
            for sensor in range(2):
                if mekf_update(m.root, m.rows[k, sensor], m.residuals[k, sensor], m.variance, m.gate, m.scratch) == OK:
                    for i in range(6):
                        m.x[i] += m.scratch.correction[i]


def mekf_memory(random):
    return filled(
        x=np.zeros(6),
        root=np.zeros((6, 6)),
        first=np.diag([1e-3] * 3 + [1e-6] * 3),
        turns=1e-3 * random.normal(size=(CASES, 3)),
        rows=random.normal(size=(CASES, 2, 3, 3)),
        residuals=1e-3 * random.normal(size=(CASES, 2, 3)),
        variance=np.full(3, 1e-6),
        noise=np.full(3, 1e-13),
        walk=3e-10,
        dt=1.0,
        gate=7.0,
        scratch=np.zeros((), MEKF_SCRATCH),
    )


@entry
def run_predictive(memory, rounds):
    """Six measurements with a full covariance, and three model errors."""
    m = memory[0]
    for _ in range(rounds):
        for k in range(CASES):
            predictive_step(m.sensitivities[k], m.covariances[k], m.weight, m.residuals[k], m.x[k], m.scratch)


def predictive_memory(random):
    roots = random.normal(size=(CASES, 6, 12))
    return filled(
        x=np.zeros((CASES, 3)),
        sensitivities=random.normal(size=(CASES, 6, 3)),
        covariances=roots @ roots.mT,
        residuals=random.normal(size=(CASES, 6)),
        weight=np.eye(3),
        scratch=np.zeros((), predictive_scratch(6, 3)),
    )


KERNELS = {
    "potter": (run_potter, potter_memory),
    "rk4": (run_rk4, rk4_memory),
    "mekf": (run_mekf, mekf_memory),
    "predictive": (run_predictive, predictive_memory),
}


def on_a_page(memory):
    """Left to chance, a row that lies across two pages slows one side or the other by a third."""
    placed = np.frombuffer(mmap.mmap(-1, memory.nbytes), memory.dtype)
    placed[:] = memory
    return placed


def kernel_pair(name):
    """Ours and C's, each as `run(rounds)` of CASES steps, once they have been seen to agree."""
    run, make = KERNELS[name]
    ours, theirs = (on_a_page(make(np.random.default_rng(0))) for _ in range(2))
    pair = (lambda rounds: run(ours, rounds)), (lambda rounds: c_code.call("kernels", f"run_{name}", theirs, rounds))
    for side in pair:
        side(1)
    for field in {"x", "root"}.intersection(ours.dtype.names):
        scale = np.abs(theirs[field]).max(axis=-1, keepdims=True)
        np.testing.assert_allclose(ours[field] / scale, theirs[field] / scale, atol=1e-10, equal_nan=False)
    return pair


@entry
def run_filter(memory, rounds):
    m = memory[0]
    for _ in range(rounds):
        for k in range(CASES):
            matrix_vector(m.predicted, m.transition, m.x)
            store(m.x, m.predicted)
            time_update(m.root, m.transition, m.noise_root, m.wide)
            residual = m.measured[k]
            for i in range(7):
                residual -= m.row[i] * m.x[i]
            potter_update(m.x, m.root, m.row, residual, m.variance, m.work)


def filter_pair():
    """A predict and an update with seven states and one measurement: ours and filterpy's, seen to agree."""
    from filterpy.kalman import SquareRootKalmanFilter

    random = np.random.default_rng(0)
    ours = filled(
        **dict.fromkeys(("x", "predicted"), np.zeros(7)),
        root=np.eye(7),
        transition=0.9 * np.linalg.qr(random.normal(size=(7, 7)))[0],
        noise_root=np.tril(0.1 * random.normal(size=(7, 7))) + np.eye(7),
        row=random.normal(size=7),
        measured=random.normal(size=CASES),
        variance=0.5,
        wide=np.zeros((7, 14)),
        work=np.zeros((2, 7)),
    )
    m, theirs = ours[0], SquareRootKalmanFilter(7, 1)
    theirs.F, theirs.H, theirs.Q, theirs.R = m.transition, m.row[None], m.noise_root @ m.noise_root.T, np.array([[0.5]])

    def run_filterpy(rounds):
        for value in m.measured.tolist() * rounds:
            theirs.predict()
            theirs.update(value)

    run_filter(ours, 1)
    run_filterpy(1)
    np.testing.assert_allclose(m.root @ m.root.T, theirs.P, atol=1e-10)
    np.testing.assert_allclose(m.x, theirs.x[:, 0], atol=1e-10)
    return (lambda rounds: run_filter(ours, rounds)), run_filterpy
