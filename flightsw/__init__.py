"""What flies: fixed-size, allocation-free, compiled code, and the computer that runs it.

`plugin` has all that is needed to write a task, and `kernels` is its library.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flightsw import kernels, plugin
    from flightsw.core.computer import FlightComputer
    from flightsw.jit.tracer.differences import jacobian

__all__ = ["FlightComputer", "jacobian", "kernels", "plugin"]


def __getattr__(name: str) -> Any:
    # Packet and sensor definitions are of use without Numba, which is slow to import.
    if name == "FlightComputer":
        return importlib.import_module("flightsw.core.computer").FlightComputer
    if name == "jacobian":
        return importlib.import_module("flightsw.jit.tracer.differences").jacobian
    if name in __all__:
        return importlib.import_module(f"flightsw.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
