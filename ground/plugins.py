"""Users' own tasks. Code is loaded only from the files that the user names, never because data names it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flightsw.checks import LoadError
from flightsw.load import Load
from flightsw.task import Recipe, Slot, Vehicle
from ground.errors import InputError


@dataclass(frozen=True)
class Plugins:
    paths: tuple[str, ...] = ()
    estimators: Mapping[str, Recipe] = field(default_factory=dict)
    tasks: Mapping[str, Recipe] = field(default_factory=dict)


def load_plugins(paths: Sequence[str | os.PathLike[str]]) -> Plugins:
    return Plugins()


def checked_load(vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> Load:
    """The load, or an `InputError` that says why it cannot fly."""
    try:
        return Load(vehicle, estimators, tasks)
    except LoadError as error:
        raise InputError(str(error)) from error
