"""The two-stage kernel against full filters. `python benchmarks/two_stage.py` interleaves them for ratios."""

import numpy as np
import pytest

from benchmarks.two_stage import FILTERS, SIZES, STEPS, Case


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("size", SIZES)
def test_filter_steps(benchmark, size, name):
    case = Case(name, size)
    # A race between filters means nothing unless they give the same answer.
    for ours, dense in zip(case.result(), Case("dense", size).result(), strict=True):
        np.testing.assert_allclose(ours, dense, rtol=0, atol=1e-9)
    benchmark.group = f"{size} states, {STEPS} steps"
    benchmark(case.run)
