"""A verdict must not depend on whether its loops had been compiled yet."""

import numpy as np
import pytest

import flightsw
from flightsw.jit import long_loops
from ground.analysis.verdict import residuals, windows

LOOPS = [loop for module in (residuals, windows) for loop in vars(module).values() if hasattr(loop, "_outputs")]


@pytest.fixture
def compared(monkeypatch):
    """Every call is made both ways. It gives the names of the loops that were called."""
    names, call = set(), long_loops._LongLoop.__call__

    def both_ways(loop, *arguments):
        copies = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
        with np.errstate(all="ignore"):
            plain = loop.__wrapped__(*copies)
        assert call(loop, *arguments) == plain
        for ours, theirs in zip(arguments, copies, strict=True):
            np.testing.assert_array_equal(ours, theirs)
        names.add(loop.__name__)
        return plain

    monkeypatch.setattr(long_loops, "_PLAIN_ROWS", -1)
    monkeypatch.setattr(long_loops._LongLoop, "__call__", both_ways)
    return names


def test_plain_and_compiled_loops_give_the_same_bits(compared):
    faults = [{"kind": "bias", "sensor": "mag", "start": 900, "stop": 1200, "size": 3000}]
    summary = flightsw.run("trmm", settings={"duration": 2000, "faults": faults}).summary
    assert summary["verdict"]["findings"]
    assert compared == {loop.__name__ for loop in LOOPS} != set()
