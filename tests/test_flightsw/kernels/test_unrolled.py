"""What is spelt out for a record's fields gives the bits of the loops, which ordinary arrays get."""

import numpy as np
import pytest

from flightsw.jit import entry
from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.predictive import _whiten, predictive_add, predictive_scratch
from flightsw.kernels.square_root import pack_covariance, triangularise
from flightsw.kernels.unrolled import triangularise_unrolled
from flightsw.models.geomagnetic import field_table, magnetic_field
from flightsw.records import filled


@entry
def on_fields(memory):
    return triangularise_unrolled(memory[0].wide, memory[0].root)[0]


@pytest.mark.parametrize("real", ["f8", "f4"])
def test_it_gives_the_loops_bits_even_with_a_rank_defect(real):
    wide = np.random.default_rng(0).normal(size=(6, 11)).astype(real)
    wide[2] = 0
    memory, root = filled(root=np.ones((6, 6), real), wide=wide), np.ones((6, 6), real)
    assert on_fields(memory)
    triangularise(root, wide.copy())
    assert memory["root"].tobytes() == root.tobytes()
    np.testing.assert_allclose(root @ root.T, wide @ wide.T, atol=1e-5)


@entry
def filter_both_ways(memory, root, packed):
    m = memory[0]
    mekf_predict(m.root, m.turned, 0.5, -1.0, m.variance, 0.1, m.scratch)
    mekf_update(m.root, m.rows, m.turned, m.variance, 1e3, m.scratch)
    pack_covariance(m.packed, m.root)
    mekf_predict(root, m.turned, 0.5, -1.0, m.variance, 0.1, m.other)
    mekf_update(root, m.rows, m.turned, m.variance, 1e3, m.other)
    pack_covariance(packed, root)


@pytest.mark.parametrize("seed", range(3))
def test_a_filters_steps_give_the_loops_bits(seed):
    random, scratch = np.random.default_rng(seed), np.zeros((), MEKF_SCRATCH)
    root, packed, rows = random.normal(size=(6, 6)), np.zeros(21), random.normal(size=(3, 3))
    memory = filled(
        root=root, packed=packed, rows=rows, turned=rows[0], variance=random.random(3), scratch=scratch, other=scratch
    )
    filter_both_ways(memory, root, packed)
    m = memory[0]
    # Only the loops use the wide matrix.
    assert m.other.wide.any()
    assert not m.scratch.wide.any()
    assert (m.root.tobytes(), m.packed.tobytes()) == (root.tobytes(), packed.tobytes())
    for name in ("correction", "innovation", "variance", "square"):
        assert m.scratch[name].tobytes() == m.other[name].tobytes()


@entry
def whiten_both_ways(memory):
    m = memory[0]
    predictive_add(m.sensitivity, m.covariance, m.residual, m.scratch)
    _whiten(m.scratch.noise_root, m.sensitivity, m.residual, m.other)


@pytest.mark.parametrize(("m", "q"), [(6, 3), (3, 4)])
def test_the_predictive_step_gives_the_loops_bits(m, q):
    random, scratch = np.random.default_rng(m), np.zeros((), predictive_scratch(m, q))
    root, given = random.normal(size=(m, 2 * m)), random.normal(size=(m, q + 1))
    memory = filled(
        sensitivity=given[:, :q], residual=given[:, q], covariance=root @ root.T, scratch=scratch, other=scratch
    )
    whiten_both_ways(memory)
    ours, loops = memory[0].scratch, memory[0].other
    assert loops.whitened.any() and not ours.whitened.any()
    assert (ours.information.tobytes(), ours.score.tobytes()) == (loops.information.tobytes(), loops.score.tobytes())


@entry
def field_of(memory, position):
    return magnetic_field(memory[0].table, position)


@pytest.mark.parametrize("degree", [1, 8, 13])
def test_the_field_gives_the_loops_bits(degree):
    table = field_table(7e8, degree)
    for position in np.random.default_rng(degree).normal(size=(20, 3)) * 5e6:
        assert field_of(filled(table=table), position) == magnetic_field(table, position)
