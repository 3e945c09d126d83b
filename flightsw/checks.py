"""Checks for the dataclasses that hold settings. Their messages reach the user."""

import os
from typing import Any

import numpy as np


class LoadError(ValueError):
    """The flight computer cannot boot what it was given."""


def positive(settings: Any, *names: str) -> None:
    for name in names:
        value = getattr(settings, name)
        if value is not None and not np.all(np.asarray(value) > 0):
            raise ValueError(f"{name} must be above 0, not {value}")


def not_negative(settings: Any, *names: str) -> None:
    for name in names:
        value = getattr(settings, name)
        if value is not None and not np.all(np.asarray(value) >= 0):
            raise ValueError(f"{name} must be 0 or more, not {value}")


def within(settings: Any, name: str, lowest: float, highest: float) -> None:
    value = getattr(settings, name)
    if value is not None and not lowest <= value <= highest:
        raise ValueError(f"{name} must be from {lowest:g} to {highest:g}, not {value}")


def unit_quaternion(settings: Any, name: str) -> None:
    value = getattr(settings, name)
    if value is not None and abs(np.linalg.norm(value) - 1) > 1e-3:
        raise ValueError(f"{name} must be a unit quaternion [x, y, z, w], not {list(value)}")


def is_uncompiled() -> bool:
    """Whether users' code is to run in Python, as `--no-jit` asks."""
    return "1" in (os.environ.get("FLIGHTSW_NO_JIT"), os.environ.get("NUMBA_DISABLE_JIT"))
