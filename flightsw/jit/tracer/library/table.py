"""Which function stands in for which. They are found by identity, so the style of import does not matter."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

TRACED: dict[Any, Callable[..., Any]] = {}
"""SciPy's are under names such as "scipy.expm", because flight code does not import it."""
ALWAYS_TRACED: set[Any] = set()
"""Those that return a view or write to an argument. Any other is itself called when its arguments are constants."""
RECIPES: set[Callable[..., Any]] = set()
"""Those of the stand-ins that are plain NumPy, which the tracer follows as it does a user's code."""


def traces(*originals: Any, always: bool = False) -> Callable[[F], F]:
    def register(function: F) -> F:
        TRACED.update(dict.fromkeys(originals, function))
        ALWAYS_TRACED.update(originals if always else ())
        return function

    return register


def recipe(*originals: Any, always: bool = False) -> Callable[[F], F]:
    def register(function: F) -> F:
        RECIPES.add(function)
        return traces(*originals, always=always)(function)

    return register
