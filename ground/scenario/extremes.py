"""A number far outside physics may break arithmetic anywhere. Where it does, the refusal names its key.

Such numbers are not refused outright, because many do no harm: a gate of 1e300 turns that gate off.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Final

from ground.data.errors import InputError

_LEAST: Final = 1e-18
_GREATEST: Final = 1e18


def _extremes(value: Any, key: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _extremes(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _extremes(item, f"{key}[{index}]" if isinstance(item, dict) else key)
    elif isinstance(value, int | float) and value and not _LEAST < abs(value) < _GREATEST and key != "seed":
        yield key, value


@contextlib.contextmanager
def naming_extremes(document: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, ValueError, MemoryError) as error:
        found = dict(_extremes(document, ""))
        if isinstance(error, InputError) or not found:
            raise
        listed = ", ".join(f"{key} = {value:g}" for key, value in found.items())
        raise InputError(f"the arithmetic fails with a number as extreme as {listed}") from error
