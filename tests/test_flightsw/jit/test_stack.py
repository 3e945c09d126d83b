"""Whole frames stay within the stack reserve, as measured by painting the stack before each."""

import ctypes

import llvmlite.binding as llvm
import numpy as np
import pytest
from llvmlite import ir
from recordings import BUILT_IN_LOADS, load_with, short_run

from flightsw import FlightComputer
from flightsw.core.arena import STACK_WORDS, WORD_BYTES
from flightsw.core.computer import internals, step_blocks
from flightsw.core.executive import run_frame
from flightsw.jit import entry, primitive
from flightsw.jit.audit.code import keep_only, step_code
from flightsw.jit.audit.stack import generate, this_machine
from flightsw.jit.calls import bind
from flightsw.kernels import OK
from ground.plugins.audit import TASK_STACK_BYTES
from hil.link.durations import start_clock

RESERVE_BYTES = STACK_WORDS * WORD_BYTES
HIDDEN_DOUBLES = 1000
PAINTER = """
define i64 @deepest(ptr %frame, ptr %bus, ptr %wiring, ptr %probe) noredzone {
start:
  %status = alloca i64
  %exception = alloca i64
  %top = call ptr @llvm.stacksave.p0()
  br label %paint
paint:
  %p = phi i64 [-8, %start], [%next_p, %paint]
  %painted = getelementptr i8, ptr %top, i64 %p
  store volatile i64 u0x5AC3A53C5AC3A53C, ptr %painted
  %next_p = sub i64 %p, 8
  %covered = icmp slt i64 %next_p, -32768
  br i1 %covered, label %run, label %paint
run:
  call i32 %frame(ptr %status, ptr %exception, ptr %bus, ptr %wiring, ptr %probe)
  br label %scan
scan:
  %s = phi i64 [-32768, %run], [%next_s, %scan]
  %scanned = getelementptr i8, ptr %top, i64 %s
  %word = load volatile i64, ptr %scanned
  %next_s = add i64 %s, 8
  %untouched = icmp eq i64 %word, u0x5AC3A53C5AC3A53C
  br i1 %untouched, label %scan, label %done
done:
  %depth = sub i64 0, %s
  ret i64 %depth
}
"""


@entry
def whole_frame(bus, wiring, probe):
    run_frame(bus, wiring, probe)
    return OK


def measured_stack(load, frames):
    """The most bytes that any of these frames took, with the timing probe on; and the last reply."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(PAINTER), this_machine())
    deepest = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)(engine.get_function_address("deepest"))
    computer = FlightComputer(load)
    records = internals(computer)
    start_clock(records[2][0])
    address, _code = bind(whole_frame, *records)
    bus, worst = records[0][0], 0
    for frame in frames:
        bus.uplink.content[: len(frame)] = np.frombuffer(frame, np.uint8)
        bus.uplink.length = len(frame)
        worst = max(worst, deepest(address, *(array.ctypes.data for array in records)))
    return worst, bytes(bus.downlink.content[: bus.downlink.length])


@pytest.mark.parametrize(("name", "estimator"), BUILT_IN_LOADS)
def test_a_built_in_load_stays_within_the_reserve(name, estimator, record_property):
    run = short_run(name, estimator)
    stack, last_reply = measured_stack(run.load, run.frames)
    record_property("stack_bytes", stack)
    assert last_reply == run.replies[-1]
    assert stack <= RESERVE_BYTES


@primitive
def hide_on_stack(context, value):
    def generate_code(target, builder, signature, arguments):
        with builder.goto_entry_block():
            hidden = builder.alloca(arguments[0].type, HIDDEN_DOUBLES)
        builder.store(arguments[0], hidden)
        builder.asm(ir.FunctionType(ir.VoidType(), [hidden.type]), "", "r", [hidden], side_effect=True)
        return arguments[0]

    return value(value), generate_code


@entry
def greedy_step(bus, state, settings):
    state.value = hide_on_stack(state.value)
    return OK


def test_a_task_that_hides_an_array_on_the_stack_is_caught_and_the_static_bound_agrees():
    load = load_with(greedy_step, value="f8")
    stack, _ = measured_stack(load, short_run("lst").frames[:3])
    assert stack > 8 * HIDDEN_DOUBLES > RESERVE_BYTES

    code = step_code(greedy_step, *(block.layout for block in step_blocks(load, "extra")))
    keep_only(code.module, [code.symbol])
    machine_code = generate(str(code.module), this_machine())
    bound = machine_code.stack_bytes(machine_code.deepest(code.symbol))
    assert 8 * HIDDEN_DOUBLES <= bound <= stack <= bound + RESERVE_BYTES - TASK_STACK_BYTES
