"""Functions of arrays that follow from simpler ones."""

import functools
import itertools
from typing import Any

import numpy as np

from flightsw.jit.tracer.library.table import recipe
from flightsw.jit.tracer.refusal import Refusal

recipe(np.diag_indices_from)(lambda arr: np.diag_indices(len(arr), arr.ndim))
recipe(np.triu_indices_from)(lambda arr, k=0: np.triu_indices(arr.shape[0], k, arr.shape[1]))
recipe(np.tril_indices_from)(lambda arr, k=0: np.tril_indices(arr.shape[0], k, arr.shape[1]))
recipe(np.vecdot, np.linalg.vecdot)(lambda a, b, axis=-1: (np.moveaxis(a, axis, -1) * np.moveaxis(b, axis, -1)).sum(-1))
recipe(np.matvec)(lambda a, b: (a @ np.expand_dims(b, -1))[..., 0])
recipe(np.vecmat)(lambda a, b: (np.expand_dims(a, -2) @ b)[..., 0, :])
recipe(np.unstack, always=True)(lambda x, axis=0: tuple(np.moveaxis(x, axis, 0)))
recipe(np.real_if_close, always=True)(lambda a: np.asarray(a))
recipe(np.fix)(lambda x: np.trunc(x))
recipe(np.signbit)(lambda x: np.copysign(1.0, x) < 0)
recipe(np.isposinf)(lambda x: np.equal(x, np.inf))
recipe(np.isneginf)(lambda x: np.equal(x, -np.inf))
recipe(np.divmod)(lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)))
recipe(np.logaddexp)(lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(np.where(a == b, 0.0, np.subtract(a, b))))))
recipe(np.vander)(lambda x, N=None: np.stack([np.power(x, n) for n in range(len(x) if N is None else N)][::-1], 1))
recipe(np.nansum)(lambda a, axis=None: np.where(np.isnan(a), 0, a).sum(axis))
recipe(np.nanmean)(lambda a, axis=None: np.nansum(a, axis) / np.sum(~np.isnan(a), axis))
recipe(np.nanmax)(lambda a, axis=None: np.fmax.reduce(a, axis))
recipe(np.nanmin)(lambda a, axis=None: np.fmin.reduce(a, axis))
recipe(np.ndenumerate, always=True)(lambda arr: iter([(at, arr[at]) for at in np.ndindex(arr.shape)]))
recipe(np.fromfunction, always=True)(lambda function, shape, dtype=float: function(*np.indices(shape, dtype)))
recipe("ufunc.outer")(lambda ufunc, a, b: ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b))


def _rows(ufunc: Any, values: Any, axis: int | None) -> Any:
    rows = np.ravel(values) if axis is None else np.moveaxis(values, axis, 0)
    return rows.astype(int) if rows.dtype == bool and (ufunc is np.add or ufunc is np.multiply) else rows.copy()


recipe("ufunc.reduce")(lambda ufunc, a, axis=0: functools.reduce(ufunc, _rows(ufunc, a, axis)))


@recipe("ufunc.accumulate")
def _accumulate(ufunc: Any, a: Any, axis: int = 0) -> Any:
    return np.stack(list(itertools.accumulate(_rows(ufunc, a, axis), ufunc)), axis)


@recipe(np.apply_along_axis, always=True)
def _apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any) -> Any:
    rows, axis = np.moveaxis(arr, axis, -1), axis % np.ndim(arr)
    made = np.array([func1d(rows[at], *args) for at in np.ndindex(rows.shape[:-1])])
    added = made.ndim - 1
    made = made.reshape(rows.shape[:-1] + made.shape[1:])
    return np.moveaxis(made, list(range(-added, 0)), list(range(axis, axis + added)))


@recipe(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@recipe(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    if np.ndim(x if x is not None else 0) > 1:
        raise Refusal("np.trapezoid is compiled for one row of x", "Write the sum out.")
    rows = np.moveaxis(y, axis, -1)
    return np.sum((rows[..., 1:] + rows[..., :-1]) * (dx if x is None else np.diff(x)) / 2, -1)


@recipe(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50) -> Any:
    return np.array([start + (stop - start) * (step / max(num - 1, 1)) for step in range(num)])


@recipe(np.searchsorted)
def _search_sorted(a: Any, v: Any, side: str = "left") -> Any:
    beyond = np.greater_equal.outer(a, v) if side == "left" else np.greater.outer(a, v)
    return len(a) - beyond.sum(0)


@recipe(np.cov)
def _covariance(m: Any, *, rowvar: bool = True, bias: bool = False, ddof: Any = None, aweights: Any = None) -> Any:
    rows = np.atleast_2d(m if rowvar else np.transpose(m))
    weights = np.ones(rows.shape[1]) if aweights is None else np.asarray(aweights)
    spread = rows - np.average(rows, 1, weights)[:, None]
    lost = (int(not bias) if ddof is None else ddof) * (weights @ weights) / weights.sum()
    return np.squeeze((spread * weights) @ spread.T / (weights.sum() - lost))


@recipe(np.unravel_index)
def _unravel_index(indices: Any, shape: Any) -> Any:
    return tuple(along.ravel()[indices] for along in np.indices(shape))


@recipe(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    if mode not in ("full", "valid"):
        raise Refusal("np.convolve cannot be compiled in this mode", 'Use "full", and take a slice.')
    whole = sum(np.pad(np.asarray(a) * weight, (at, len(v) - 1 - at)) for at, weight in enumerate(v))
    edge = min(len(a), len(v)) - 1 if mode == "valid" else 0
    return np.asarray(whole)[edge : len(a) + len(v) - 1 - edge]


class Flat:
    """An array's `flat`. `elements` shares the array's memory, whatever its layout."""

    def __init__(self, elements: Any) -> None:
        self.elements = elements

    def __array__(self) -> Any:
        return self.elements

    def __getitem__(self, index: Any) -> Any:
        return self.elements[index].copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        self.elements[index] = value

    def __iter__(self) -> Any:
        return iter(self.elements)

    def __len__(self) -> int:
        return len(self.elements)
