"""Each kernel beside its C twin, and whole frames. `python benchmarks/compare.py` interleaves them for ratios."""

import pytest

from benchmarks.frame_cases import frame_runner, record_run
from benchmarks.kernel_cases import CASES, KERNELS, kernel_pair
from ground.scenario import built_in_names


@pytest.mark.parametrize("side", [0, 1], ids=["flightsw", "c"])
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, name, side):
    benchmark.group = f"{name}, {16 * CASES} steps"
    benchmark(kernel_pair(name)[side], 16)


@pytest.mark.parametrize("name", built_in_names())
def test_whole_frames(benchmark, name):
    recording = record_run(name)
    benchmark.group = f"{name}, {len(recording.reply_sizes)} frames"
    benchmark(frame_runner(recording))
