"""A task's step in two parts: a compiled host that serves the bus, and the class's methods.

The host returns CALL plus a method's number to have that method run, and is then entered again with the number in
`state.called`. So it never names the class, and an edit to the class does not compile it again.
"""

import ctypes
import hashlib
import re
import zlib
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Final

import llvmlite.binding as llvm
import numpy as np

from flightsw.jit.calls import signature_of
from flightsw.jit.tracer.code.native import SYMBOL, load_text, machine_code
from flightsw.kernels.status import FAILED
from flightsw.records import Layout, Record

CALL: Final = 256
NOTHING: Final = -1
"""`state.called`, the state's first field, when the frame begins."""

_MOST_CALLS = 4096
_STEP = """
define i32 @"{name}"(ptr %status, ptr %exception, ptr %bus, ptr %state, ptr %settings) {{
start:
  br label %host
host:
  %called = phi i64 [{nothing}, %start], [%number, %method]
  %calls = phi i32 [0, %start], [%more, %method]
  store i64 %called, ptr %state
  %raised = call i32 {host}(ptr %status, ptr %exception, ptr %bus, ptr %state, ptr %settings)
  %answer = load i64, ptr %status
  %number = sub i64 %answer, {call}
  %returned = icmp eq i32 %raised, 0
  %asked = icmp sge i64 %number, 0
  %wanted = and i1 %returned, %asked
  br i1 %wanted, label %method, label %end
method:
  call void {methods}(i64 %number, ptr %state, ptr %settings)
  %more = add i32 %calls, 1
  %within = icmp ult i32 %more, {most}
  br i1 %within, label %host, label %overrun
overrun:
  store i64 {failed}, ptr %status
  br label %end
end:
  ret i32 %raised
}}
"""
# Python cannot raise through compiled code. Once a callback asks to stop, none is made again, and the interpreter
# raises KeyboardInterrupt when it next has control.
_CALLBACK = """
@stopped = internal global i1 false
define i32 @callback(ptr %status, ptr %exception, ptr %bus, ptr %state, ptr %settings) {{
start:
  store i64 0, ptr %status
  %stopped = load i1, ptr @stopped
  br i1 %stopped, label %end, label %call
call:
  %answer = call i64 {function}(ptr %bus, ptr %state, ptr %settings)
  %stop = icmp eq i64 %answer, {stop}
  br i1 %stop, label %interrupt, label %done
interrupt:
  store i1 true, ptr @stopped
  call void {interrupt}()
  br label %end
done:
  store i64 %answer, ptr %status
  br label %end
end:
  ret i32 0
}}
"""
STOP: Final = -(2**40)
"""What an uncompiled step returns to end the run as Ctrl-C would."""
_PYTHON_STEP = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def _at(address: Any) -> str:
    return f"inttoptr (i64 {ctypes.cast(address, ctypes.c_void_p).value} to ptr)"


def _step_text(name: str, host: str, methods: str) -> str:
    numbers = {"nothing": NOTHING, "call": CALL, "most": _MOST_CALLS, "failed": FAILED}
    return _STEP.format(name=name, host=host, methods=methods, **numbers)


class _Step:
    """It answers as much of a Numba dispatcher's interface as booting and exporting use."""

    @property
    def callee(self) -> Any:
        return self

    single = callee

    def library(self, signature: Any) -> Any:
        raise NotImplementedError

    def get_compile_result(self, signature: Any) -> Any:
        library = self.library(signature)
        return SimpleNamespace(library=library, fndesc=SimpleNamespace(llvm_func_name=library.symbol))


class _TracedLibrary:
    def __init__(self, host: Any, text: str) -> None:
        self._host, self._text, self._linking_libraries = host, text, [host.library]
        self._host_symbol = host.fndesc.llvm_func_name
        self.symbol = "step." + hashlib.sha256((self._host_symbol + text).encode()).hexdigest()[:16]

    def get_pointer_to_function(self, symbol: str) -> int:
        host, self._methods = self._host.library.get_pointer_to_function(self._host_symbol), machine_code(self._text)
        self._step = load_text(_step_text(symbol, _at(host), _at(self._methods.address)), symbol)
        return self._step.address

    def _own_module(self) -> Any:
        host = f'@"{self._host_symbol}"'
        text = re.sub(rf"^define (?=void @{SYMBOL}\()", "define internal ", self._text, flags=re.MULTILINE)
        step = _step_text(self.symbol, host, f"@{SYMBOL}")
        module = llvm.parse_assembly(f"{text}{step}declare i32 {host}(ptr, ptr, ptr, ptr, ptr)")
        model = self._host.library._get_module_for_linking()
        module.triple, module.data_layout = model.triple, model.data_layout
        return module

    @cached_property
    def portable(self) -> list[bytes]:
        return [zlib.compress(self._own_module().as_bitcode(), 1)]

    def _get_module_for_linking(self) -> Any:
        module = self._own_module()
        module.link_in(self._host.library._get_module_for_linking(), preserve=True)
        return module


class TracedStep(_Step):
    """`host` sees only the first fields of the state and the settings, which `heads` describe."""

    def __init__(self, host: Any, heads: tuple[Layout, Layout], text: str) -> None:
        self.host, self.heads, self.text = host, heads, text
        self.digest = hashlib.sha256(text.encode()).digest()

    def library(self, signature: Any) -> Any:
        seen = signature.return_type(signature.args[0], *signature_of(*self.heads).args)
        return _TracedLibrary(self.host.callee.get_compile_result(seen), self.text)


class PythonStep(_Step):
    """A step that the compiled executive calls back in Python. `make` gives each computer a function of its own."""

    digest = b"uncompiled"

    def __init__(self, make: Callable[[], Callable[[Record, Record, Record], int]]) -> None:
        self._make = make

    @cached_property
    def _own(self) -> Callable[[Record, Record, Record], int]:
        return self._make()

    def __call__(self, bus: Record, state: Record, settings: Record) -> int:
        """With Numba turned off, the executive is Python too."""
        if (status := self._own(bus, state, settings)) == STOP:
            raise KeyboardInterrupt
        return status

    def library(self, signature: Any) -> Any:
        step, layouts = self._make(), [np.dtype((np.record, record.dtype)) for record in signature.args]
        records: list[Record] = []

        def call(*addresses: int) -> int:
            if not records:
                for kind, address in zip(layouts, addresses, strict=True):
                    block = (ctypes.c_char * kind.itemsize).from_address(address)
                    records.append(np.frombuffer(memoryview(block), kind)[0])
            return step(*records)

        function, interrupt = _PYTHON_STEP(call), ctypes.pythonapi.PyErr_SetInterrupt
        loaded = load_text(_CALLBACK.format(function=_at(function), interrupt=_at(interrupt), stop=STOP), "callback")
        return SimpleNamespace(symbol="", get_pointer_to_function=lambda _: loaded.address, kept=(loaded, function))
