"""What joins the ground to the flight computer: links, runs, recordings and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.api import boot, estimate, run
    from hil.api.results import Result
    from hil.client import Client

__all__ = ["Client", "Result", "boot", "estimate", "run"]


def __getattr__(name: str) -> Any:
    # Numba takes half a second to import, which `flightsw --help` must not pay.
    if name in __all__:
        module = {"Client": "hil.client", "Result": "hil.api.results"}.get(name, "hil.api")
        return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
