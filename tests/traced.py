"""Run plain NumPy both as it is and compiled, with no flight computer."""

import ctypes
import inspect
from types import SimpleNamespace

import numpy as np

from flightsw.jit.tracer.code.native import emit, machine_code
from flightsw.jit.tracer.tracing import Tracing
from flightsw.records import record


class Compiled:
    """`methods` take an instance and `io`, whose arrays have the given shapes. The first starts the instance."""

    def __init__(self, kind, methods, real="f8", **shapes):
        io = record(failed="i8", **{name: (real, *shape) for name, shape in shapes.items()})
        tracing = Tracing(kind, record(), {})
        tracing.add(methods, io)
        self.emitted = emit(tracing.programs(), record(io=io), io, record(), np.dtype(real))
        self._code, self.state = machine_code(self.emitted.text), np.zeros(1, self.emitted.state)
        self.function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(self._code.address)
        # Nothing may depend on what scratch memory held before.
        self.state["scratch"] = 0x7FF4_0000_0000_0001
        self.io = self.state[0].io
        self._methods, self._instance = methods, kind.__new__(kind)
        self.plain = SimpleNamespace(**{name: np.zeros(shape) for name, shape in shapes.items()})

    def run(self, number, **inputs):
        """Call a method both ways. False if it raised, which it must then have done both ways."""
        for name, value in inputs.items():
            self.io[name][...] = getattr(self.plain, name)[...] = value
        self.function(number, self.state.ctypes.data, None)
        try:
            with np.errstate(all="ignore"):
                self._methods[number](self._instance, self.plain)
        except Exception:
            assert self.io.failed, "only NumPy raised"
            return False
        assert not self.io.failed, "only the compiled code failed"
        return True

    def assert_same(self, tolerance=1e-11):
        for name, expected in vars(self.plain).items():
            np.testing.assert_allclose(self.io[name], expected, rtol=tolerance, atol=tolerance, err_msg=name)


class Nothing:
    pass


def flat(value):
    """Every number in a result, after the dimensions and the kind of each of its parts."""
    if isinstance(value, tuple):
        return np.concatenate([flat(part) for part in value])
    value = np.asarray(value)
    return np.concatenate([np.array(value.shape), value.ravel() * 1.0])


SHAPES = {"x": (), "y": (), "u": (3,), "v": (3,), "w": (6,), "A": (3, 3), "B": (3, 3), "M": (6, 6), "N": (9, 15)}
ROOM = 600


def agrees(function, runs=12, tolerance=1e-10, real="f8"):
    """Compare a function with itself compiled, on random arguments whose names give their shapes."""
    names = list(inspect.signature(function).parameters)

    def method(_, io):
        arrays = [getattr(io, name).copy() for name in names]
        found = flat(function(*[a if SHAPES[name] else a[0] for name, a in zip(names, arrays, strict=True)]))
        io.out[: len(found)] = found

    compiled = Compiled(Nothing, [method], real, out=(ROOM,), **{name: SHAPES[name] or (1,) for name in names})
    random, survived = np.random.default_rng(1), 0
    for _ in range(runs):
        if compiled.run(0, **{name: random.normal(size=SHAPES[name]) for name in names}):
            compiled.assert_same(tolerance)
            survived += 1
    assert survived
    return compiled
