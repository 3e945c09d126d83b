"""The world and the analyst: scenarios, truth, logs, batch estimators, scoring and reports."""

import importlib
from typing import TYPE_CHECKING, Any

from ground.data.errors import InputError, RunError

if TYPE_CHECKING:
    from ground.scenario import Scenario, load_scenario

__all__ = ["InputError", "RunError", "Scenario", "load_scenario"]


def __getattr__(name: str) -> Any:
    # Scenarios bring in Numba, and the command line needs the errors without it.
    if name in __all__:
        return getattr(importlib.import_module("ground.scenario"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
