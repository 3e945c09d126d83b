"""A traced NumPy filter's predict and update, beside the same filter in Eigen (`c/filters.cpp`)."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import c_code
from flightsw.classes.contract import options_of, split_settings
from flightsw.jit.tracer.code.native import emit, machine_code
from flightsw.jit.tracer.tracing import Tracing
from flightsw.records import filled, record
from ground.plugins.classes import classes_in
from ground.plugins.importing import run_file

CASES = 256
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
FILTERS = {6: EXAMPLES / "mekf.py", 15: EXAMPLES / "textbook/calibrating.py"}
CASE = {"rate": ("f8", 3), "measured": ("f8", 3), "reference": ("f8", 3), "covariance": ("f8", 3, 3), "dt": ("f8", 1)}
IO = record(**CASE, q=("f8", 4), failed=("i8", 1))


def _cases():
    random, cases, attitude = np.random.default_rng(0), np.zeros(CASES, record(**CASE)), Rotation.identity()
    for case in cases:
        case.rate, case.reference, case.dt = random.normal(0, 0.02, 3), random.normal(size=3), 0.1
        attitude *= Rotation.from_rotvec(0.1 * case.rate)
        case.measured = attitude.inv().apply(case.reference) + random.normal(0, 5e-3, 3)
        case.covariance = 1e-4 * np.eye(3)
    return cases


def _report(instance, io):
    io.q[:] = instance.q


METHODS = (
    lambda instance, io: instance.start(np.array([0.0, 0, 0, 1]), 1e-4 * np.eye(3)),
    lambda instance, io: instance.predict(io.rate, io.dt[0]),
    lambda instance, io: instance.update_vector(io.measured, io.reference, io.covariance),
    _report,
)


def filter_pair(states):
    """Each takes a number of rounds of CASES steps."""
    (kind,) = classes_in(run_file(FILTERS[states]))
    table, constants = split_settings(kind, options_of(kind)())
    settings, cases, q = filled(**table), _cases(), np.zeros(4)
    tracing = Tracing(kind, settings.dtype, constants)
    tracing.add(METHODS, IO)
    emitted = emit(tracing.programs(), record(io=IO), IO, settings.dtype, np.dtype("f8"))
    code, state = machine_code(emitted.text), np.zeros(1, emitted.state)

    def ours(rounds):
        c_code.call("filters.cpp", "traced", cases, CASES, rounds, code.address, state, settings)

    def theirs(rounds):
        c_code.call("filters.cpp", "eigen", cases, CASES, rounds, states, q)

    ours(1)
    theirs(1)
    np.testing.assert_allclose(state[0].io.q, q, atol=1e-10)
    return ours, theirs
