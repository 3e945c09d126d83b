"""Users' own tasks. Code is loaded only from the files that the user names, never because data names it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flightsw.task import Recipe


@dataclass(frozen=True)
class Plugins:
    paths: tuple[str, ...] = ()
    estimators: Mapping[str, Recipe] = field(default_factory=dict)
    tasks: Mapping[str, Recipe] = field(default_factory=dict)


def load_plugins(paths: Sequence[str | os.PathLike[str]]) -> Plugins:
    return Plugins()
