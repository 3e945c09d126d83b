"""The simulated worlds. Each module has the dataclass `Options`, and `World(scenario)`: a Source or a Plant."""

import importlib
from types import ModuleType
from typing import Final

WORLDS: Final = ("spinner", "orbit", "pointing", "slews")


def world_module(name: str) -> ModuleType:
    return importlib.import_module(f"ground.truth.{name}")
