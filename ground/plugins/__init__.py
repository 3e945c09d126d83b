"""Users' own tasks. Code is loaded only from the files that the user names, never because data names it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flightsw.checks import LoadError
from flightsw.core.load import Load
from flightsw.core.task import Recipe, Slot, Vehicle
from ground.data.errors import InputError


class PluginRecipe(Recipe):
    """A recipe whose `build` is a `UserTask`. Loads without one need not import the machinery for plug-ins."""


@dataclass(frozen=True)
class Plugins:
    paths: tuple[str, ...] = ()
    estimators: Mapping[str, Recipe] = field(default_factory=dict)
    tasks: Mapping[str, Recipe] = field(default_factory=dict)


def load_plugins(paths: Sequence[str | os.PathLike[str]]) -> Plugins:
    """Run each file afresh, and collect the tasks that it declares."""
    if not paths:
        return Plugins()
    from ground.plugins.loading import tasks_in

    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    estimators: dict[str, Recipe] = {}
    tasks: dict[str, Recipe] = {}
    for found in tasks_in(files):
        (estimators if found.task.estimates else tasks)[found.name] = PluginRecipe(found, found.options)
    return Plugins(tuple(str(file.resolve()) for file in files), estimators, tasks)


def checked_load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    """The load, with its plug-ins compiled and audited; or an `InputError` that says why it cannot fly."""
    try:
        if not any(isinstance(slot.recipe, PluginRecipe) for slot in (*estimators.values(), *tasks.values())):
            return Load(vehicle, estimators, tasks)
        from ground.plugins.audit import audited_load

        return audited_load(vehicle, estimators, tasks)
    except LoadError as error:
        raise InputError(str(error)) from error
