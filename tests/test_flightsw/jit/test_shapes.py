"""Kernels refuse arrays that do not fit, wherever the shapes are known."""

import inspect

import numpy as np
import pytest
from helpers import python
from numba.core.errors import TypingError

from flightsw import kernels as k
from flightsw.jit import entry
from flightsw.records import filled

Z = np.zeros
STAGES = k.two_stage_arrays(2, 3)
# They take a record and numbers alone, or no array.
SHAPELESS = {"clamp", "continuous_step", "two_stage_covariance"}


@pytest.mark.parametrize(
    ("kernel", "arguments", "message"),
    [
        (k.matrix_vector, (Z(3), Z((3, 4)), Z(3)), r"v is \(3\), and must be \(m\), with m = 4"),
        (k.matrix_product, (Z((2, 2)), Z((3, 3)), Z((3, 3))), r"result is \(2, 2\)"),
        (k.cholesky, (Z((2, 3)),), r"matrix is \(2, 3\)"),
        (k.cholesky, (Z(3),), r"matrix is \(3\)"),
        (k.rotate, ((0.0, 0.0, 1.0), Z(4)), r"q is \(3\), and must be \(>=4\)"),
        (k.potter_update, (Z(6), np.eye(7), Z(7), 0.0, 1.0, Z((2, 7))), r"x is \(6\)"),
        (k.time_update, (np.eye(3), np.eye(3), Z((3, 2)), Z((3, 6))), r"wide is \(3, 6\), and must be \(n, n \+ m\)"),
        (k.pack_covariance, (Z(5), np.eye(3)), r"packed is \(5\)"),
        (k.two_stage_update, (STAGES, Z(2), Z(2), 0.0, 1.0, 5.0), r"parameter_row is \(2\)"),
    ],
)
def test_a_call_from_python_is_refused(kernel, arguments, message):
    with pytest.raises(ValueError, match=f"wrong shape for {kernel.__name__}: {message}"):
        kernel(*arguments)


def test_named_arguments_and_a_second_call_are_checked_too():
    assert k.inner(np.ones(3), np.ones(3)) == 3
    with pytest.raises(ValueError, match="b is"):
        k.inner(b=np.ones(2), a=np.ones(3))


def test_a_records_fields_are_refused_by_the_compiler():
    @entry
    def step(memory):
        m = memory[0]
        return k.predictive_step(m.sensitivity, m.covariance, m.weight, m.residual, m.error, m.scratch)

    fields = {"covariance": np.eye(2), "weight": np.eye(3), "residual": Z(2), "error": Z(3)}
    with pytest.raises(TypingError, match=r"sensitivity is \(3, 2\), and must be \(m, q\), with m = 2, q = 3"):
        step(filled(sensitivity=Z((3, 2)), **fields, scratch=Z((), k.predictive_scratch(2, 3))))


def test_uncompiled_kernels_refuse_the_same():
    program = "from flightsw.kernels import dot\ntry: dot((1, 2), (1, 2, 3))\nexcept ValueError as error: print(error)"
    assert "a is (2)" in python(program, NUMBA_DISABLE_JIT="1")


def test_every_public_kernel_declares_its_shapes():
    kernels = {name: f.py_func for name in k.__all__ if hasattr(f := getattr(k, name), "py_func")}
    assert {name for name, function in kernels.items() if not hasattr(function, "shapes")} == SHAPELESS
    for name in kernels.keys() - SHAPELESS:
        declared = {path.partition(".")[0] for path, _ in kernels[name].shapes._wanted}
        assert declared <= set(inspect.signature(kernels[name]).parameters)
