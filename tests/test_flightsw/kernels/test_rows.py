import numpy as np
import pytest

from flightsw.jit import entry
from flightsw.kernels.rows import add_scaled_row, row_product, scale_row
from flightsw.records import filled


def exercise(a, b):
    scale_row(a, 0, b, 1, 0.3)
    add_scaled_row(a, 1, b, 0, -1.7)
    return row_product(a, 1, b, 1)


on_arrays = entry(exercise)


@entry
def on_fields(memory):
    return on_arrays(memory[0].a, memory[0].b)


@pytest.mark.parametrize(
    ("width", "other", "real"), [(1, 1, "f8"), (3, 5, "f8"), (14, 7, "f8"), (12, 12, "f8"), (6, 6, "f4")]
)
def test_vectors_loops_and_plain_python_give_the_same_bits(width, other, real):
    random = np.random.default_rng(width)
    a, b = random.normal(size=(2, width)).astype(real), random.normal(size=(2, other)).astype(real)
    memory, looped, plain, n = filled(a=a, b=b), a.copy(), a.copy(), min(width, other)
    product = exercise(plain, b)
    assert on_fields(memory) == on_arrays(looped, b) == product == pytest.approx(plain[1, :n] @ b[1, :n], rel=1e-5)
    assert memory["a"].tobytes() == looped.tobytes() == plain.tobytes()
    np.testing.assert_allclose(plain[:, :n], [0.3 * b[1, :n], a[1, :n] - 1.7 * b[0, :n]], rtol=1e-5)
    np.testing.assert_array_equal(plain[:, n:], a[:, n:])
