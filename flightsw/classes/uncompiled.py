"""`--no-jit`: users' code runs in Python, and the rest of the flight computer stays compiled."""

import bdb
import copy
import ctypes
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from flightsw.classes.hosting import CALL, NOTHING, STOP, PythonStep
from flightsw.jit import INTERPRETED
from flightsw.jit.calls import RAISED, signature_of
from flightsw.jit.decorators import Compiled
from flightsw.records import Layout, Record

Method: TypeAlias = Callable[[Any, Any], None]
Complain: TypeAlias = Callable[[Exception], None]

_thread = threading.local()


def _call_kernel(kernel: Compiled, *args: Any, **options: Any) -> Any:
    if getattr(_thread, "in_step", False):
        return kernel.py_func(*args, **options)
    return super(Compiled, kernel).__call__(*args, **options)


def python_step(function: Callable[..., int], complain: Complain) -> PythonStep:
    """The kernels that `function` calls run in Python too. If it raises it is disabled, as a compiled one is."""
    Compiled.__call__ = _call_kernel

    def step(bus: Record, state: Record, settings: Record) -> int:
        _thread.in_step = True
        try:
            with np.errstate(all="ignore"):
                return int(function(bus, state, settings))
        except (bdb.BdbQuit, KeyboardInterrupt, SystemExit):
            return STOP
        except Exception as error:
            complain(error)
            return RAISED
        finally:
            _thread.in_step = False

    return PythonStep(lambda: step)


class Instance:
    """The class on NumPy. It lives outside the arena, so a checkpoint does not hold it."""

    def __init__(self, kind: Any, methods: Sequence[Method], constants: Mapping[str, Any]) -> None:
        self._kind, self._methods, self._constants = kind, methods, constants
        self.object: Any = None
        self._given: dict[str, Any] = {}
        self._settings = b""

    def call(self, number: int, io: Any, settings: Record, names: Sequence[str]) -> None:
        """`names` are the fields of `settings` that are the class's own."""
        if not number:
            self.object, self._given, self._settings = object.__new__(self._kind), {}, b""
            for name, value in self._constants.items():
                object.__setattr__(self.object, name, copy.deepcopy(value))
        elif self.object is None:
            raise LookupError("a checkpoint does not hold a class that runs uncompiled")
        if self._settings != settings.tobytes():
            self._settings = settings.tobytes()
            for name in names:
                if name not in self._given or getattr(self.object, name) is self._given[name]:
                    value = np.array(settings[name], float)
                    self._given[name] = value if value.ndim else float(value)
                    object.__setattr__(self.object, name, self._given[name])
        self._methods[number](self.object, io)


def hosted_step(
    host: Any, heads: tuple[Layout, Layout], io: Layout, make: Callable[[], Instance], complain: Complain
) -> PythonStep:
    """Like `TracedStep`, with the loop and the methods in Python."""

    def new_step() -> Callable[[Record, Record, Record], int]:
        instance, bound = make(), list[Any]()

        def step(bus: Record, state: Record, settings: Record) -> int:
            if not bound or INTERPRETED:
                raw = np.asarray(state).reshape(1).view(np.uint8)[: io.itemsize]
                bound[:] = raw.view(io)[0], _compiled_host(host, heads, bus, raw.view(heads[0])[0], settings)
            ports, enter_host = bound
            names = [name for name in settings.dtype.names if name not in (heads[1].names or ())]
            state.called = NOTHING
            while (number := enter_host() - CALL) >= 0:
                state.called, ports.failed = number, 0
                try:
                    instance.call(number, ports, settings, names)
                except (bdb.BdbQuit, KeyboardInterrupt, SystemExit):
                    return STOP
                except Exception as error:
                    complain(error)
                    ports.failed = 1
            return int(number + CALL)

        return step

    return PythonStep(new_step)


def _compiled_host(host: Any, heads: tuple[Layout, Layout], *records: Record) -> Callable[[], int]:
    if INTERPRETED:
        return lambda: int(host(*records))
    result = host.callee.get_compile_result(signature_of(records[0].dtype, *heads))
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 5)(address)
    answers = np.zeros(2, np.int64)
    places = [answers.ctypes.data, answers[1:].ctypes.data, *(np.asarray(record).ctypes.data for record in records)]
    return lambda: RAISED if function(*places) else int(answers[0])
