"""The ground's loops over rows, which are compiled only when they have met enough rows to repay the wait."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types

from flightsw.jit.decorators import INTERPRETED, entry

F = TypeVar("F", bound=Callable[..., Any])

# As Python, so many rows take about as long as compiled code takes to load, and a tenth of what it takes to compile.
_PLAIN_ROWS = 2000


class _LongLoop:
    def __init__(self, function: Callable[..., Any], outputs: int) -> None:
        self._function, self._outputs, self.rows = function, outputs, 0
        self._compiled: Any = None
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self.rows += arguments[0].shape[-1]
            if self.rows <= _PLAIN_ROWS or INTERPRETED:
                with np.errstate(all="ignore"):
                    return self._function(*arguments)
            self._compile(arguments)
        return self._compiled(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> None:
        """Once, for arrays of any strides."""
        kinds, compiled = list(map(numba.typeof, arguments)), cast(Any, entry(self._function))
        for place, kind in enumerate(kinds):
            if isinstance(kind, types.Array):
                kinds[place] = kind.copy(layout="A", readonly=place < len(kinds) - self._outputs)
        compiled.compile(tuple(kinds))
        compiled.disable_compile()
        self._compiled = compiled


def long_loop(outputs: int) -> Callable[[F], F]:
    """The rows lie along the first argument's last axis, and only the last `outputs` arguments are written.

    It must give the same bits either way, so it uses NumPy's numbers and functions, and calls no kernel.
    """
    return cast(Callable[[F], F], functools.partial(_LongLoop, outputs=outputs))
