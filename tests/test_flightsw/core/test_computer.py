import numpy as np
import pytest
from bench import Bench
from helpers import flightsw, flightsw_json
from recorded import recorded

import hil
from flightsw.records import record
from ground.scenario import built_in_names


@pytest.mark.parametrize("name", built_in_names())
def test_all_state_is_in_the_arena(name):
    scenario, pairs = recorded(name)
    first, second = hil.boot(scenario), hil.boot(scenario)
    middle = len(pairs) // 2
    assert [first.step(frame) for frame, _ in pairs[:middle]] == [reply for _, reply in pairs[:middle]]
    assert second.step(pairs[middle][0]) != pairs[middle][1]
    second.arena[:] = first.arena
    del first
    assert [second.step(frame) for frame, _ in pairs[middle:]] == [reply for _, reply in pairs[middle:]]


def test_two_boots_hold_the_same_bytes_so_no_host_address():
    first, second = Bench(), Bench()
    first.fly(30), second.fly(30)
    assert first.computer.arena.tobytes() == second.computer.arena.tobytes()


def test_the_map_charges_the_whole_arena():
    memory = flightsw_json("memory", "spinner")
    assert memory["used_words"] == sum(memory["blocks"].values()) <= memory["budget_words"] == 16_384
    outside = memory["blocks"]["stack reserve"] + memory["blocks"]["CRC table"]
    assert 4 * (memory["used_words"] - outside) == hil.boot(recorded("spinner")[0]).arena.nbytes


def test_a_load_that_does_not_fit_is_refused_with_the_map_and_the_shortfall():
    needed = sum(recorded("spinner")[0].load.words.values())
    message = flightsw("run", "spinner", "--set", "flight.memory_words=500", status=2).stderr
    assert f"shortfall of {needed - 500} words" in message
    assert "chart" in message
    assert "stack reserve" in message


def test_a_frame_too_large_for_the_buffer_is_refused():
    with pytest.raises(ValueError, match="does not fit the uplink buffer"):
        Bench().computer.step(bytes(10_000))


def test_records_are_laid_out_as_in_c():
    inner = [("flag", "u1"), ("x", "f8", 2)]
    plain = np.dtype([("a", "u1"), ("inner", np.dtype(inner, align=True), 3), ("b", "u2")], align=True)
    ours = record(a="u1", inner=(record(flag="u1", x=("f8", 2)), 3), b="u2")
    assert [ours.fields[n][1] for n in ours.names] + [ours.itemsize] == [0, 8, 80, plain.itemsize]


def test_a_field_that_numpy_would_shadow_is_refused():
    with pytest.raises(ValueError, match="cannot be called 'size'"):
        record(size="i8")
