"""Compile each plug-in of a load before anything runs, and refuse one that cannot fly."""

import functools
import os
from collections.abc import Mapping
from typing import Any

from flightsw.checks import LoadError, is_uncompiled
from flightsw.classes.hosting import TracedStep
from flightsw.core.arena import STACK_WORDS, WORD_BYTES, BudgetError
from flightsw.core.computer import step_blocks
from flightsw.core.declaration import Declaration
from flightsw.core.load import Load, Slot
from flightsw.core.registry import BUILT_IN
from flightsw.core.task import Stage, Step, Vehicle
from flightsw.jit.audit.code import host_symbols, keep_only, step_code
from flightsw.jit.audit.stack import generate, this_machine
from flightsw.jit.tracer.code.native import machine_code
from flightsw.jit.tracer.refusal import Refusal
from flightsw.records import Layout
from ground.plugins.classes import in_users_terms
from ground.plugins.diagnosis import compile_refusal, host_refusal, recursion_in
from ground.plugins.places import place_of, raised_at

# The rest of the reserve is for the executive, which calls a task, and for libm, which a task calls.
TASK_STACK_BYTES = STACK_WORDS * WORD_BYTES - 768


def _user_tasks(slots: Mapping[str, Slot]) -> dict[str, Declaration]:
    return {name: slot.declaration for name, slot in slots.items() if slot.type not in BUILT_IN}


def _stack_of(user: Declaration, step: Any, layouts: tuple[Layout, ...]) -> int:
    """In bytes. Traced code can call nothing but libm, and its host is ours."""
    if isinstance(step, TracedStep):
        return machine_code(step.text).stack_bytes
    if refusal := recursion_in(user):
        raise refusal
    try:
        code = step_code(step, *layouts)
    except Refusal as error:
        raise in_users_terms(error, user.name, place_of(user.function)) from None
    except Exception as error:  # Numba lets bare assertions and attribute errors out, as well as its own.
        raise compile_refusal(user, error, layouts) from error
    keep_only(code.module, [code.symbol])
    if needed := host_symbols(code.module):
        raise host_refusal(user, needed)
    generated = generate(str(code.module), this_machine())
    return generated.stack_bytes(generated.deepest(code.symbol))


@functools.lru_cache(maxsize=64)
def _audit(user: Declaration, step: Step, *layouts: Layout) -> None:
    stack = _stack_of(user, step, layouts)
    # Checked code takes more stack, and is never the code that flies.
    if stack > TASK_STACK_BYTES and os.environ.get("NUMBA_BOUNDSCHECK") != "1":
        raise place_of(user.function).refusal(
            f"{user.name} can take {stack:,} bytes of stack, and a task may have {TASK_STACK_BYTES:,}",
            "Keep working arrays and large tuples in the state record.",
        )


def _load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    chosen = (vehicle.flight.estimator, *vehicle.flight.standby)
    slots = {**tasks, **{name: slot for name, slot in estimators.items() if name in chosen}}
    words = {}
    for name, user in _user_tasks(slots).items():
        try:
            task = user.build(slots[name].options, vehicle)
        except Refusal as error:
            raise in_users_terms(error, user.name, place_of(user.function)) from None
        except Exception as error:  # The user's `boot` may raise anything.
            problem = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            place = raised_at(error) or place_of(user.function)
            raise place.refusal(f"{name} cannot be loaded: {problem}") from error
        words[user] = (task.state.itemsize + task.settings.itemsize) // WORD_BYTES
    try:
        return Load(vehicle, estimators, tasks)
    except BudgetError as error:
        if not words:
            raise
        largest = max(words, key=words.__getitem__)
        raise place_of(largest.function).refusal(
            f"{largest.name} takes {words[largest]:,} words, and the load does not fit",
            f'Shrink its state ("f4" takes half the room of "f8"), or raise flight.memory_words: {error}',
        ) from error


def audited_load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    """Raises `InputError` for a fault of a plug-in, and `LoadError` for any other."""
    for name, user in _user_tasks(tasks).items():
        if user.task.estimates:
            raise LoadError(f"{user.name} is an estimator, so its table is [estimators.{name}], not [tasks.{name}]")
        if user.task.stage == Stage.CONTROL and tasks[name].schedule.enabled:
            tasks = {other: slot for other, slot in tasks.items() if slot.type not in ("control", "attitude-control")}
    load = _load(vehicle, estimators, tasks)
    for name, user in _user_tasks({} if is_uncompiled() else load.slots).items():
        _audit(user, load.tasks[name].step, *(block.layout for block in step_blocks(load, name)))
    return load
