"""Users' own tasks. Code is loaded only from the files that the user names, never because data names it."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final, TypeAlias

from flightsw.checks import LoadError
from flightsw.core.declaration import Declaration
from flightsw.core.load import Load, Slot
from flightsw.core.registry import BUILT_IN
from flightsw.core.task import Vehicle
from ground.data.errors import InputError

Plugin: TypeAlias = str | os.PathLike[str] | type | Callable[..., Any]
SIMULATOR_PREFIX: Final = "simulate_"


@dataclass(frozen=True)
class Plugins:
    paths: tuple[str, ...] = ()
    estimators: Mapping[str, Declaration] = field(default_factory=dict)
    tasks: Mapping[str, Declaration] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """The `paths`, and all that they import from beside them."""
    pickled: str = ""
    """The classes and functions that were given as objects, for a process that we start ourselves."""
    simulators: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """The functions `simulate_NAME`, by NAME. They are part of the truth, and do not fly."""


def load_plugins(given: Sequence[Plugin], pickled: str = "") -> Plugins:
    """Run each file afresh, and collect the tasks that it declares. `pickled` is from another process's `Plugins`."""
    if not (given or pickled):
        return Plugins()
    from ground.plugins.classes import pickle_classes, unpickle_classes
    from ground.plugins.importing import files_run
    from ground.plugins.loading import contents_of, is_simulator

    before = len(files_run)
    listed: Sequence[Any] = [given] if isinstance(given, str | os.PathLike) or callable(given) else given
    for other in listed:
        if not (isinstance(other, str | os.PathLike | type) or is_simulator(other)):
            what = f"the function {other.__name__}" if inspect.isfunction(other) else f"a {type(other).__name__}"
            raise InputError(
                f"a plug-in is the path of a file, a class, or a function {SIMULATOR_PREFIX}NAME, and this is {what}"
            )
    files = [Path(path) for path in listed if not callable(path)]
    objects = unpickle_classes(pickled) if pickled else list(filter(callable, listed))
    estimators: dict[str, Declaration] = {}
    tasks: dict[str, Declaration] = {}
    declared, simulators = contents_of(files, objects)
    for found in declared:
        (estimators if found.task.estimates else tasks)[found.name] = found
    paths = tuple(str(file.resolve()) for file in files)
    return Plugins(paths, estimators, tasks, tuple(files_run[before:]), pickled or pickle_classes(objects), simulators)


def checked_load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    """The load, with its plug-ins compiled and audited; or an `InputError` that says why it cannot fly."""
    try:
        if all(slot.type in BUILT_IN for slot in (*estimators.values(), *tasks.values())):
            return Load(vehicle, estimators, tasks)
        from ground.plugins.audit import audited_load

        return audited_load(vehicle, estimators, tasks)
    except LoadError as error:
        raise InputError(str(error)) from error
