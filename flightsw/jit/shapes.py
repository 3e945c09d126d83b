"""The shapes that a kernel's arguments must have, checked wherever they are known and never in flight.

A record's fields and tuples have their shapes in their types, so the compiler can refuse them. Any other
array shows its shape only when Python makes the call.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numba.core import errors, types
from numba.core.types import containers

Shape: TypeAlias = tuple[int | None, ...]


class ShapeError(ValueError):
    """A kernel was given arrays that do not fit each other."""


class Shapes:
    """From a text such as `root(n, n) work(>=2, >=n) scratch.stage(n + 1)`. A name takes the first size."""

    def __init__(self, function: Callable[..., Any], text: str) -> None:
        code = function.__code__
        self._kernel, self._parameters = function.__name__, code.co_varnames[: code.co_argcount]
        self._wanted = [(path, sizes.split(", ")) for path, sizes in re.findall(r"([\w.]+)\((.+?)\)(?= [a-z]|$)", text)]
        self._check = functools.lru_cache(64)(self._check_anew)

    def _shapes(
        self, arguments: Sequence[Any], shape_of: Callable[[Any, str], Shape | None]
    ) -> tuple[Shape | None, ...]:
        given = dict(zip(self._parameters, arguments, strict=False))
        parts = (path.partition(".") for path, _ in self._wanted)
        return tuple(shape_of(given.get(name), field) for name, _, field in parts)

    def check_values(self, arguments: Sequence[Any], named: dict[str, Any]) -> None:
        arguments = [*arguments, *map(named.get, self._parameters[len(arguments) :])]
        self._check(self._shapes(arguments, _shape_of_value))

    def check_types(self, arguments: Sequence[Any]) -> None:
        try:
            self._check(self._shapes(arguments, _shape_of_type))
        except ShapeError as error:
            raise errors.TypingError(str(error)) from None

    def _check_anew(self, shapes: tuple[Shape | None, ...]) -> None:
        known: dict[str, int] = {}
        for (path, sizes), shape in zip(self._wanted, shapes, strict=True):
            if shape is None:
                continue
            for size, length in zip(sizes, shape, strict=False):
                if size.isidentifier() and length is not None:
                    known.setdefault(size, length)
            if len(shape) != len(sizes) or not all(_fits(*pair, known) for pair in zip(sizes, shape, strict=True)):
                found = ", ".join("any" if length is None else str(length) for length in shape)
                names = set(re.findall(r"[a-z]\w*", " ".join(sizes)))
                where = ", ".join(f"{name} = {length}" for name, length in known.items() if name in names)
                where = where and f", with {where}"
                raise ShapeError(
                    f"wrong shape for {self._kernel}: {path} is ({found}), and must be ({', '.join(sizes)}){where}"
                )


def _fits(size: str, length: int | None, known: dict[str, int]) -> bool:
    try:
        # The text is a constant beside the kernel, and never a user's input.
        wanted = eval(size.removeprefix(">="), {}, known)
    except NameError:
        return True
    return bool(length is None or (length >= wanted if size.startswith(">=") else length == wanted))


def _shape_of_value(value: Any, field: str) -> Shape | None:
    if field:
        value = value[field] if isinstance(value, np.void) else getattr(value, field, None)
    if isinstance(value, tuple | list):
        return (len(value),) if not value or np.isscalar(value[0]) else None
    return value.shape if isinstance(value, np.ndarray) else None


def _shape_of_type(kind: Any, field: str) -> Shape | None:
    if field:
        kind = kind.typeof(field) if isinstance(kind, types.Record) and field in kind.fields else None
    if isinstance(kind, types.NestedArray):
        return tuple(kind.shape)
    if isinstance(kind, containers.BaseTuple):
        return (len(kind),) if all(isinstance(element, types.Number) for element in kind) else None
    return (None,) * kind.ndim if isinstance(kind, types.Array) else None
