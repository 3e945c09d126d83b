"""Users' own tasks. Code is loaded only from the files that the user names, never because data names it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flightsw.checks import LoadError
from flightsw.core.declaration import Declaration
from flightsw.core.load import Load, Slot
from flightsw.core.registry import BUILT_IN
from flightsw.core.task import Vehicle
from ground.data.errors import InputError


@dataclass(frozen=True)
class Plugins:
    paths: tuple[str, ...] = ()
    estimators: Mapping[str, Declaration] = field(default_factory=dict)
    tasks: Mapping[str, Declaration] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """The `paths`, and all that they import from beside them."""


def load_plugins(paths: Sequence[str | os.PathLike[str]]) -> Plugins:
    """Run each file afresh, and collect the tasks that it declares."""
    if not paths:
        return Plugins()
    from ground.plugins.importing import files_run
    from ground.plugins.loading import tasks_in

    before = len(files_run)
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    estimators: dict[str, Declaration] = {}
    tasks: dict[str, Declaration] = {}
    for found in tasks_in(files):
        (estimators if found.task.estimates else tasks)[found.name] = found
    return Plugins(tuple(str(file.resolve()) for file in files), estimators, tasks, tuple(files_run[before:]))


def checked_load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    """The load, with its plug-ins compiled and audited; or an `InputError` that says why it cannot fly."""
    try:
        if all(slot.type in BUILT_IN for slot in (*estimators.values(), *tasks.values())):
            return Load(vehicle, estimators, tasks)
        from ground.plugins.audit import audited_load

        return audited_load(vehicle, estimators, tasks)
    except LoadError as error:
        raise InputError(str(error)) from error
