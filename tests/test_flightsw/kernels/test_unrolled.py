import numpy as np
import pytest

from flightsw.jit import entry
from flightsw.kernels.square_root import triangularise
from flightsw.kernels.unrolled import triangularise_unrolled
from flightsw.records import filled


@entry
def on_fields(memory):
    return triangularise_unrolled(memory[0].root, memory[0].wide)


@pytest.mark.parametrize("real", ["f8", "f4"])
def test_it_gives_the_loops_bits_even_with_a_rank_defect(real):
    wide = np.random.default_rng(0).normal(size=(6, 11)).astype(real)
    wide[2] = 0
    memory, root = filled(root=np.ones((6, 6), real), wide=wide), np.ones((6, 6), real)
    assert on_fields(memory)
    triangularise(root, wide.copy())
    assert memory["root"].tobytes() == root.tobytes()
    np.testing.assert_allclose(root @ root.T, wide @ wide.T, atol=1e-5)
