"""Branches, aliasing, objects and exceptions behave as Python's do, and what cannot is refused."""

import copy
import enum
import functools
import itertools
import math
import random
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pytest
from traced import agrees

from flightsw.jit.tracer.refusal import Refusal

ZERO = np.zeros(3)
SEEN = []


class Pair(NamedTuple):
    first: float
    second: float = 2.0


class Mode(enum.Enum):
    SLOW = 1
    FAST = 2


@dataclass(frozen=True, slots=True)
class Point:
    x: float
    tags: list = field(default_factory=list)


class Vector:
    def __init__(self, *values):
        self.values = np.array(values)

    def __add__(self, other):
        return Vector(*(self.values + other.values))

    def __rmul__(self, factor):
        return type(self)(*(factor * self.values))

    @property
    def size(self):
        return math.sqrt(sum(x**2 for x in self.values))

    @staticmethod
    def unit():
        return Vector(1.0, 0.0, 0.0)


class Limited(Vector):
    def __init__(self, *values):
        super().__init__(*values)
        if self.size > 1:
            self.values /= self.size


def logic(x, y):
    return (-1 < x < y <= 1), x > 0 and y, x < 0 or y > 0, 1 if x > y else 2.5, x > 0 and not (y > 0 or x > 1)


def early_returns(u):
    for index, value in enumerate(u):
        if value > 1:
            return index
        if value < -1:
            break
        if value < 0:
            continue
        u[index] = 2
    else:
        return u.sum()
    return -1


def many_tests(N):
    total, count = np.zeros(3), 0
    for value in N.ravel():
        if value > 0.5:
            total = total + value
            count += 1
        elif value < -0.5:
            total[0] -= value
    return total, count


def conditional_aliases(u, v, x, y):
    chosen = u if x > 0 else v
    other = chosen[::-1] if y > 0 else np.ones(3)
    chosen += 1
    other[0] = 7
    v *= 2
    return u, v, chosen, other


def views(A, x):
    row, same, flat = A[1], np.asarray(A), A.ravel()
    row -= A[0]
    same.T[0] = x
    flat[::4] *= 2
    A[1:] += A[:-1]
    A[[0, 0], [1, 1]] += 1
    A[A < 0] = 0
    np.fill_diagonal(A[:2], 5)
    np.multiply(row, 3, out=row)
    counts = np.array([1, 2, 3])
    counts[0] = x * 4
    return A, row, counts


def shepperd(A):
    i = np.argmax(np.diag(A))
    j, k = (i + 1) % 3, (i + 2) % 3
    q = [0.0] * 4
    q[i], q[j], q[k], q[3] = A[i, i], A[j, i] + A[i, j], A[k, i], A[k, j]
    order = np.argsort(A[0])
    return q, A[:, i], A[1][order], [10, 20, 30][int(A[0, 0] * 9) % 3]


def containers(u, x):
    found = {"a": x}
    if x > 0:
        found["b"] = u[0]
    first, *rest = values = [u[0], x] if u[1] > 0 else [1.0, u[2]]
    values[0] *= 2
    best = None
    for value in u:
        if value > 0 and (best is None or value > best):
            best = value
    squares = {name: value**2 for name, value in zip("xyz", u, strict=True)}
    return found.get("b", 3), len(found), first, rest, values, -1 if best is None else best, squares["y"]


def objects(u, v, x):
    total = Limited(*u) + 0.5 * (Vector(*v) if x > 0 else Vector.unit())
    kept = copy.deepcopy(total)
    total.values[0] = 0
    mode, name = (Mode.FAST, "on") if x > 0.3 else (Mode.SLOW, "off")
    point = replace(Point(x), x=u[0])
    return total.size, kept.size, mode.value, name == "on", mode is Mode.FAST, Pair(x).second, point.x


def functions(u, x):
    import numpy
    from numpy import linalg as la

    count = 0

    def counted(value, *others, scale=2, **named):
        nonlocal count
        if value > 0:
            count += 1
        return value * scale + sum(others) + named.get("shift", 0)

    def pairs():
        for a, b in itertools.combinations(u, 2):
            yield a - b if a > b else 0.0

    scaled = list(map(functools.partial(counted, scale=x), u))
    largest = max(u, key=abs), max(range(3), key=lambda i: u[i])
    return scaled, counted(*u, shift=1), count, sum(pairs()), la.norm(numpy.abs(u)), largest, any(u > x)


def exceptions(A, x):
    if x > 1.5:
        raise ValueError(f"{x:.1f} is too large")
    try:
        root = np.linalg.cholesky(A + np.eye(3) * 1.5)
        if x < -1:
            raise KeyError("far")
    except np.linalg.LinAlgError:
        root = np.eye(3)
    except KeyError:
        return A, 0.0
    finally:
        x = x * 2
    with np.errstate(divide="ignore"):
        try:
            return root, math.log(x)
        except ValueError:
            return root, 1 / int(x * 3)


def counted_while(u):
    i = 0
    while i < 3:
        i += 1
        if u[i - 1] < 0:
            continue
        u[i - 1] = math.sqrt(u[i - 1])
    return u


@pytest.mark.parametrize(
    "function", [logic, early_returns, many_tests, conditional_aliases, views, shepperd, containers, objects, functions]
)
def test_it_agrees_on_every_path(function):
    agrees(function, runs=100)


@pytest.mark.parametrize("function", [exceptions, counted_while])
def test_it_fails_just_where_python_raises(function):
    agrees(function, runs=200)


def test_a_function_needs_no_source():
    names = {}
    exec("from numpy import *\ndef f(u):\n    return sin(u) if u[0] > 0 else zeros(3)", names)
    agrees(names["f"])


def converges(x):
    while abs(x) > 1e-9:
        x = x / 2


def breaks_out(x):
    while True:
        x = x / 2
        if x < 1:
            break


def changes_a_constant(u):
    total = ZERO
    total += u


def shares_an_iterator(u, x):
    items = iter(u)
    return next(items) if x > 0 else next(items) + 1


def changes_a_twin(x):
    a, b = [1.0], [2.0]
    (a if x > 0 else b)[0] = 3.0
    return a[0]


def collects(u):
    return np.array([x for x in u if x > 0])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (converges, "while.*range"),
        (breaks_out, "while.*range"),
        (changes_a_constant, "constant.*copy"),
        (shares_an_iterator, "iterator"),
        (changes_a_twin, "same object"),
        (collects, "length of this list"),
        (lambda u: sum(x for x in u if x > 0), "how many items"),
        (lambda u: SEEN.append(u), "constant"),
        (lambda u: u[u > 0], "mask.*np.where"),
        (lambda u, x: u[: int(x)], "depends on the data"),
        (lambda A, w: A @ w, r"\(3, 3\) and \(6,\)"),
        (lambda u, w: u + w, r"\(3,\) \(6,\)"),
        (lambda u: 1 if u > 0 else 0, r"any\(\)"),
        (lambda u: print(u), "print.*--no-jit"),
        (lambda A: np.linalg.eig(A), "eig .*eigh"),
        (lambda u: u + np.random.normal(), "normal cannot"),
        (lambda u: u + random.random(), "random cannot"),
        (lambda u: u.astype(np.float32), "float32"),
        (lambda u: u[3], "index 3 is out of bounds"),
        (lambda u: np.linalg.inv(np.zeros((3, 3))), "always raises LinAlgError"),
    ],
)
def test_it_is_refused_at_its_own_line(function, words):
    with pytest.raises(Refusal) as caught:
        agrees(function)
    assert re.search(words, f"{caught.value.problem} {caught.value.remedy}")
    assert caught.value.places[0][0] == __file__
