"""What an object keeps between calls is what Python's would keep."""

from collections import deque

import numpy as np
import pytest
from traced import Compiled

from flightsw.jit.tracer.refusal import Refusal


def flies(kind):
    def step(instance, io):
        io.out[:] = instance.step(io.u.copy())

    compiled = Compiled(kind, [lambda instance, io: instance.start(), step], u=(3,), out=(3,))
    compiled.run(0)
    for u in np.random.default_rng(2).normal(size=(60, 3)):
        assert compiled.run(1, u=u)
        compiled.assert_same()
    return compiled


class Optional:
    def start(self):
        self.last, self.mode, self.count, self.total, self.ready = None, "wait", 0, 0, False

    def step(self, u):
        change = u - self.last if self.ready else u
        self.last, self.ready = (u, True) if u[0] > -1 else (None, False)
        if self.mode == "wait" and u[1] > 0:
            self.mode = "go"
        elif self.mode == "go":
            self.count += 1
            self.total = self.total + u
            self.mode = "go" if self.count % 4 else "wait"
        if not hasattr(self, "first"):
            self.first = u[2]
        return change + self.total + self.first


class Views:
    def start(self):
        self.x = np.zeros(6)
        self.head, self.tail = self.x[:3], self.x[3:]

    def step(self, u):
        self.head += u
        self.x *= 0.9
        if u[0] > 0:
            self.x = self.x[::-1] + 1
            self.head, self.tail = self.x[:3], self.x[3:]
        return self.tail + self.x[:3]


class Part:
    def __init__(self, owner):
        self.owner, self.history, self.at = owner, np.zeros((4, 3)), 0

    def push(self, u):
        self.history[self.at] = u * self.owner.gains["u"]
        self.at = (self.at + 1) % 4


class Nested:
    def start(self):
        self.gains, self.part, self.window = {"u": 2.0}, Part(self), [np.zeros(3)] * 2
        self.a, self.b, self.noise = 1.0, 2.0, np.diag([1.0, 2, 3])

    def step(self, u):
        self.part.push(u)
        self.gains["u"] += 0.1
        self.window.append(u)
        self.a, self.b = self.b, self.a
        return self.part.history.mean(0) + self.noise @ self.window.pop(0) * self.a


class Collects:
    def start(self):
        self.latest, self.batch, self.recent = {}, [], deque(maxlen=3)

    def step(self, u):
        self.latest[1 if u[0] > 0 else 2] = u
        total = sum(self.latest.values()) + self.latest.get(2 if u[1] > 0 else 0, 5.0)
        if u[2] > 0:
            self.batch.append((u, total[0]))
            self.recent.append(u * 2)
        if len(self.batch) == 3:
            total = total + np.sum([vector * weight for vector, weight in self.batch], axis=0)
            self.batch.clear()
        elif self.batch and u[1] < -1:
            total = total - self.batch.pop(0)[0]
        return total + (np.mean(self.recent, axis=0) if self.recent else 0.0)


@pytest.mark.parametrize("kind", [Optional, Views, Nested, Collects])
def test_the_state_carries_over(kind):
    assert "noise" not in flies(kind).emitted.state["self"].names


class SometimesShared:
    def start(self):
        self.a, self.b = np.zeros(3), np.zeros(3)

    def step(self, u):
        self.a += u
        result = self.b + 0
        if u[0] > 0:
            self.b = self.a
        return result


class KeepsAConstant:
    FIRST = np.ones(3)

    def start(self):
        self.a = self.FIRST

    def step(self, u):
        self.a += u


class Grows:
    def start(self):
        self.seen = []

    def step(self, u):
        self.seen.append(u)
        return u


class Shrinks:
    def start(self):
        self.q = np.ones(4)

    def step(self, u):
        self.q = u
        return u


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (SometimesShared, "self.b may share its memory with self.a"),
        (KeepsAConstant, "in place, a constant"),
        (Grows, "self.seen takes more than 12 different lengths"),
        (Shrinks, r"self.q had shape \(4,\), and becomes \(3,\)"),
    ],
)
def test_what_would_differ_is_refused(kind, words):
    with pytest.raises(Refusal, match=words):
        flies(kind)
