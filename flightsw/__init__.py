"""What flies: fixed-size, allocation-free, compiled code, and the computer that runs it.

`plugin` has all that is needed to write a task, and `kernels` is its library. The functions named after commands,
such as `run`, are a front door for users: they load the ground's code when called for, and no flight code uses them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flightsw import kernels, plugin
    from flightsw.core.computer import FlightComputer
    from flightsw.jit.tracer.differences import jacobian
    from hil.api.front_door import align, compare, estimate, export, montecarlo, run, smooth

__all__ = [
    "FlightComputer",
    "align",
    "compare",
    "estimate",
    "export",
    "jacobian",
    "kernels",
    "montecarlo",
    "plugin",
    "run",
    "smooth",
]


def __getattr__(name: str) -> Any:
    # Packet and sensor definitions are of use without Numba, which is slow to import.
    if name == "FlightComputer":
        return importlib.import_module("flightsw.core.computer").FlightComputer
    if name == "jacobian":
        return importlib.import_module("flightsw.jit.tracer.differences").jacobian
    if name in ("kernels", "plugin"):
        return importlib.import_module(f"flightsw.{name}")
    if name in __all__:
        return getattr(importlib.import_module("hil.api.front_door"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
