"""A frame allocates nothing: by what its code refers to, and by the counters of Numba's allocator."""

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from recordings import BUILT_IN_LOADS, load_with, short_run

from flightsw import FlightComputer
from flightsw.core.computer import step_blocks
from flightsw.core.executive import PROBE, WIRING, run_frame
from flightsw.jit import entry
from flightsw.jit.audit.code import host_symbols, keep_only, procedure_code, step_code
from flightsw.kernels import OK


def symbols_needed(load):
    codes = [procedure_code(run_frame, load.arena.bus.layout, WIRING, PROBE)]
    for name, task in load.tasks.items():
        codes.append(step_code(task.step, *(block.layout for block in step_blocks(load, name))))
    for code in codes:
        keep_only(code.module, [code.symbol])
        assert "define " in str(code.module)
    return {symbol for code in codes for symbol in host_symbols(code.module)}


def allocations(load, frames):
    computer = FlightComputer(load)
    computer.step(frames[0])
    rtsys.initialize(numba.core.registry.cpu_target.target_context)
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats().alloc
        for frame in frames[1:]:
            computer.step(frame)
        return rtsys.get_allocation_stats().alloc - before
    finally:
        _nrt_python.memsys_disable_stats()


@pytest.mark.parametrize(("name", "estimator"), BUILT_IN_LOADS)
def test_a_built_in_load_allocates_nothing(name, estimator):
    run = short_run(name, estimator)
    assert symbols_needed(run.load) == set()
    assert allocations(run.load, run.frames) == 0


def test_both_checks_catch_a_task_that_allocates():
    # Already compiled, so that Numba lets flight code call it.
    total = numba.njit("f8(i8)")(lambda count: np.ones(count).sum())

    @entry
    def step(bus, state, settings):
        state.total = total(bus.frame)
        return OK

    load, frames = load_with(step, total="f8"), short_run("lst").frames
    assert any(symbol.startswith("NRT_MemInfo_alloc") for symbol in symbols_needed(load))
    assert allocations(load, frames) == len(frames) - 1
