"""Structured records: the only kind of memory that flight code has."""

from collections.abc import Mapping
from typing import Any, Final, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Record: TypeAlias = Any
"""One element of a structured array. Fields are read and written as attributes."""
Array: TypeAlias = NDArray[Any]
Layout: TypeAlias = np.dtype[Any]

_T = TypeVar("_T", Layout, Array)

REAL: Final = np.dtype("f8", metadata={"real": True})
"""The load's real type, which `with_real` fills in. Until then, and on the ground, it is a float64."""

# Compiled code would see the field, but interpreted code would see NumPy's attribute.
_SHADOWED = frozenset(dir(np.record))


def record(**fields: Any) -> Layout:
    """A record layout with C alignment.

    A field is a NumPy type, another record, or a tuple of one of those and its dimensions:
    `record(time_ns="i8", q=(REAL, 4), root=(REAL, 6, 6))`.
    """
    for name in _SHADOWED.intersection(fields):
        raise ValueError(f"a record field cannot be called {name!r}: NumPy records already use that name")
    placed, size, widest = {}, 0, 1
    for name, kind in (fields or {"unused": "u1"}).items():
        layout = np.dtype((kind[0], kind[1:]) if isinstance(kind, tuple) else kind)
        widest = max(widest, _alignment(layout))
        placed[name] = (layout, round_up(size, _alignment(layout)))
        size = placed[name][1] + layout.itemsize
    return record_at(placed, round_up(size, widest))


def doubles(**counts: int) -> Layout:
    """A record of float64 arrays, as telemetry has them whatever the load's real type."""
    return record(**{name: ("f8", count) for name, count in counts.items()})


def record_at(placed: Mapping[str, tuple[Layout, int]], size: int) -> Layout:
    """A record whose fields have the given layouts and offsets."""
    formats, offsets = zip(*placed.values(), strict=True)
    described: Any = {"names": list(placed), "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype((np.record, np.dtype(described, align=True)), align=True)


def with_real(memory: _T, real: Layout) -> _T:
    """A layout, or an array of records, with `real` wherever it has REAL."""
    if isinstance(memory, np.ndarray):
        result = np.zeros(memory.shape, with_real(memory.dtype, real))
        _assign(result, memory)
        return result
    base = memory.base
    if base.names:
        base = record(**{name: with_real(base[name], real) for name in base.names})
    elif base.metadata:
        base = real
    return np.dtype((base, memory.shape)) if memory.shape else base


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _alignment(layout: Layout) -> int:
    # NumPy reports 1 for every np.record type, which would misplace nested records.
    base = layout.base
    return max(_alignment(base[name]) for name in base.names) if base.names else base.alignment


def filled(**values: Any) -> Array:
    """A one-element array of a record whose layout follows from its values. Floats are REAL."""
    arrays = {name: _as_field(value) for name, value in values.items()}
    layout = record(**{name: (a.dtype, *a.shape) if a.ndim else a.dtype for name, a in arrays.items()})
    result = np.zeros(1, layout)
    for name, array in arrays.items():
        # Field by field, so that padding stays zero and equal values give equal bytes.
        _assign(result[name][0, ...], array)
    return result


def _as_field(value: Any) -> Array:
    array = np.asarray(value)
    # A NumPy bool cannot be trusted to hold 0 or 1 after a memory upset.
    return array.astype("u1") if array.dtype == bool else array.view(REAL) if array.dtype == REAL else array


def _assign(target: Array, source: Array) -> None:
    if source.dtype.names is None:
        target[...] = source
    for name in source.dtype.names or ():
        _assign(target[name], source[name])
