"""The tasks that users' files declare, and their functions for the truth."""

import dataclasses
import dis
import inspect
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from flightsw.checks import is_uncompiled
from flightsw.classes import uncompiled
from flightsw.core import registry
from flightsw.core.declaration import Declaration, Parts
from flightsw.core.task import Vehicle
from ground.data.errors import InputError
from ground.files import read_text
from ground.plugins import SIMULATOR_PREFIX
from ground.plugins.classes import ClassDeclaration, classes_in, complainer, declare_class
from ground.plugins.importing import run_file
from ground.plugins.places import Place, place_of, raised_at

_BARE_DECORATOR = re.compile(r"@([\w.]+\.)?(task|estimator|controller)")
_DECORATORS = "@estimator(), @controller() or @task(), from flightsw.plugin"


def is_simulator(value: Any) -> bool:
    return inspect.isfunction(value) and value.__name__.startswith(SIMULATOR_PREFIX)


def _declared(path: Path) -> list[Any]:
    read_text(path)
    try:
        module = run_file(path)
    except (Exception, SystemExit) as error:
        place = raised_at(error) or Place(str(path), 1)
        problem = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
        bare = isinstance(error, TypeError) and _BARE_DECORATOR.fullmatch(place.text)
        raise place.refusal(problem, f"Write {place.text}(), with brackets." if bare else "") from error
    found = [value for value in vars(module).values() if isinstance(value, Declaration) or is_simulator(value)]
    found += map(declare_class, classes_in(module))
    if not found:
        classes = "write a class with `start` and either `predict` or `control`"
        truth = f"For the truth, write {SIMULATOR_PREFIX}torque, or {SIMULATOR_PREFIX}NAME for a custom sensor"
        raise InputError(f"{path} declares no task: {classes}, or put a function under {_DECORATORS}. {truth}")
    return list(dict.fromkeys(found))


def _check_returns(task: Declaration) -> None:
    """Otherwise a branch with no status would compile, and fail only when it was first taken."""
    for before, last in itertools.pairwise(dis.get_instructions(task.function)):
        # Python 3.12 and 3.13 fold the constant into the return.
        value = before if last.opname == "RETURN_VALUE" and not last.is_jump_target else last
        if last.opname.startswith("RETURN_") and value.opname.endswith("_CONST") and value.argval is None:
            start = place_of(task.function)
            place = Place(start.file, (last.positions and last.positions.lineno) or start.line)
            raise place.refusal(f"{task.name} can end here without a status", "End every path with `return OK`.")


def _uncompiled(task: Declaration) -> Declaration:
    complain = complainer(task.name, place_of(task.function))

    def boot(options: Any, vehicle: Vehicle) -> Parts:
        parts = task.boot(options, vehicle) if task.boot else {}
        step: Any = parts.get("step", task.function)
        return parts | {"step": uncompiled.python_step(getattr(step, "py_func", step), complain)}

    return dataclasses.replace(task, boot=boot)


def contents_of(paths: Sequence[Path], objects: Sequence[Any]) -> tuple[list[Declaration], dict[str, Any]]:
    """The tasks; and the functions `simulate_NAME`, by NAME."""
    found = [part for path in {path.resolve(): path for path in paths}.values() for part in _declared(path)]
    found += [part if is_simulator(part) else declare_class(part) for part in objects]
    return _tasks([part for part in found if not is_simulator(part)]), _simulators(list(filter(is_simulator, found)))


def _simulators(functions: Sequence[Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    named = {function.__name__.removeprefix(SIMULATOR_PREFIX): function for function in functions}
    for function in functions:
        place, other = place_of(function), place_of(named[function.__name__.removeprefix(SIMULATOR_PREFIX)])
        if place != other:
            raise place.refusal(f"{function.__name__} is also defined at {other}", "Make one function of them.")
    return named


def _tasks(declared: Sequence[Declaration]) -> list[Declaration]:
    tasks: dict[str, Declaration] = {}
    for task in declared:
        place = place_of(task.function)
        if task.name in registry.BUILT_IN:
            raise place.refusal(f"{task.name} is the name of a built-in task", "Rename the function.")
        if task.name in tasks and (other := place_of(tasks[task.name].function)) != place:
            raise place.refusal(f"{task.name} is also declared at {other}", "Rename one of them.")
        if not isinstance(task, ClassDeclaration):
            _check_returns(task)
            task = _uncompiled(task) if is_uncompiled() else task
        tasks[task.name] = task
    return list(tasks.values())
