"""Calls through addresses that the host supplies: tasks, and the timing probe's clock."""

import functools
from collections.abc import Callable
from typing import Any, Final
from weakref import WeakValueDictionary

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit.decorators import INTERPRETED, with_plain_form
from flightsw.records import Array, Layout

RAISED: Final = -1
"""The status of a task that raised an exception."""

_interpreted: WeakValueDictionary[int, Callable[[], int]] = WeakValueDictionary()


# Numba takes longer to describe a bus than a short run takes to fly.
@functools.cache
def signature_of(*layouts: Layout) -> Any:
    """The Numba signature of a task step on these records."""
    return types.int64(*(numba.from_dtype(layout) for layout in layouts))


def bind(step: Any, bus: Array, state: Array, settings: Array) -> tuple[int, object]:
    """Compile a step. Returns its address for `call_task`, and an object that keeps the address valid."""
    if INTERPRETED:

        def call() -> int:
            with np.errstate(all="ignore"):
                return int(step(bus[0], state[0], settings[0]))

        _interpreted[id(call)] = call
        return id(call), call
    result = step.callee.get_compile_result(signature_of(bus.dtype, state.dtype, settings.dtype))
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name)), result


def _call_task(context: Any, address: Any, bus: Any, state_at: Any, settings_at: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Numba's own convention, not C's: it reports exceptions, and needs nothing from Python.
        pointer = cgutils.voidptr_t
        kind = ir.FunctionType(ir.IntType(32), [pointer] * 5)
        status = cgutils.alloca_once(builder, ir.IntType(64))
        exception = cgutils.alloca_once(builder, pointer)
        base = builder.bitcast(arguments[1], pointer)
        outputs = [builder.bitcast(slot, pointer) for slot in (status, exception)]
        records = [base, builder.gep(base, [arguments[2]]), builder.gep(base, [arguments[3]])]
        code = builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), outputs + records)
        return builder.select(cgutils.is_null(builder, code), builder.load(status), ir.IntType(64)(RAISED))

    return types.int64(types.int64, bus, types.intp, types.intp), generate


call_task = with_plain_form(_call_task, lambda address, bus, state_at, settings_at: _interpreted[address]())
"""Run a task on the records at these offsets from the bus, and return its status."""


def _call_clock(context: Any, address: Any, clock: Any, stamp: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = target.make_array(stamp)(target, builder, arguments[2]).data
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(32), memory.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], memory])
        return target.get_dummy_value()

    return types.none(types.int64, types.int32, stamp), generate


call_clock = with_plain_form(_call_clock, lambda address, clock, stamp: None)
"""`clock_gettime(clock, stamp)` at `address`. Interpreted code is not timed."""
