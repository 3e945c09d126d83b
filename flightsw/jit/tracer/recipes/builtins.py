"""Functions of Python's own library, for values that depend on the data."""

import collections
import itertools
import math
import operator
import statistics
from typing import Any

import numpy as np

from flightsw.jit.tracer.library.table import recipe

recipe(operator.neg)(lambda a: -a)
recipe(statistics.mean, statistics.fmean, always=True)(lambda data: float(np.mean(list(data))))
recipe(statistics.median, always=True)(lambda data: float(np.median(list(data))))
recipe(itertools.repeat, always=True)(lambda item, times: iter([item] * times))
recipe(itertools.starmap, always=True)(lambda function, rows: (function(*row) for row in rows))
recipe(filter, always=True)(lambda test, items: (item for item in items if (test or bool)(item)))


@recipe(math.remainder)
def _remainder(x: float, y: float) -> float:
    rest = math.fmod(x, 2 * y)
    return rest - y * round(rest / y)


@recipe(itertools.accumulate, always=True)
def _accumulate(iterable: Any, func: Any = None) -> Any:
    totals: list[Any] = []
    for item in iterable:
        totals.append((func or operator.add)(totals[-1], item) if totals else item)
    return iter(totals)


class View:
    """Of a dict. Python's own would show what it holds on whichever path ran last."""

    def __init__(self, owner: dict[Any, Any], what: str) -> None:
        self.owner, self.what = owner, what

    def __len__(self) -> int:
        return len(self.owner)


class Deque:
    def __init__(self, iterable: Any = (), maxlen: int | None = None) -> None:
        self.items: list[Any] = []
        self.maxlen = maxlen
        self.extend(iterable)

    def append(self, item: Any) -> None:
        self.items = operator.add(self.items, [item])[-(self.maxlen or 0) :] if self.maxlen != 0 else []

    def appendleft(self, item: Any) -> None:
        self.items = operator.add([item], self.items)[: self.maxlen]

    def extend(self, iterable: Any) -> None:
        for item in list(iterable):
            self.append(item)

    def pop(self) -> Any:
        return self.items.pop()

    def popleft(self) -> Any:
        return self.items.pop(0)

    def clear(self) -> None:
        self.items = []

    def __array__(self) -> Any:
        return np.array(self.items)

    def __getitem__(self, index: int) -> Any:
        return self.items[index]

    def __iter__(self) -> Any:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)


recipe(collections.deque, always=True)(lambda iterable=(), maxlen=None: Deque(iterable, maxlen))


def bubble_sorted(items: list[Any], keys: list[Any], reverse: bool) -> list[Any]:
    """Its comparisons are the same whatever the data, and it is stable as `sorted` is."""
    for last in range(len(items) - 1, 0, -1):
        for at in range(last):
            if keys[at] < keys[at + 1] if reverse else keys[at + 1] < keys[at]:
                items[at], items[at + 1], keys[at], keys[at + 1] = items[at + 1], items[at], keys[at + 1], keys[at]
    return items


def index_of(items: Any, wanted: Any) -> int:
    for at, item in enumerate(items):
        if item == wanted:
            return at
    raise ValueError("it is not in the list")
