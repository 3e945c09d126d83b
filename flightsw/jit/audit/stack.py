"""Machine code for a module, with the most stack that it can use."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

_FUNCTION = re.compile(r'^(define [^@]*@"?([^"(]+)"?\(.*) \{\n((?s:.*?))^\}', re.MULTILINE)
_CALL = re.compile(r'\bcall [^@\n]*?(?:@"?([^"(]+)"?|%[\w.]+)\(')
_ALIGNMENT = re.compile(r"= alloca .*, align (\d+)")
_FRAME_SIZE = re.compile(r"stack frame size \((\d+)\) exceeds limit \(0\) in function '(.+)'")
_RETURN_ADDRESS_BYTES = 8
# A function that unwinds would need the C++ runtime, and a red zone would not show in its frame size.
_ATTRIBUTES = 'nounwind noredzone "warn-stack-size"="0"'


@dataclass(frozen=True)
class MachineCode:
    """`frames` are the bytes of stack that each function takes for itself. `calls` has "" for a call by address."""

    content: bytes
    frames: Mapping[str, int]
    calls: Mapping[str, frozenset[str]]

    def deepest(self, function: str, by_address: tuple[str, ...] = ()) -> list[str]:
        """The chain of calls from `function` that takes the most stack. Calls into libraries are left out."""
        callees = self.calls[function] | set(by_address if "" in self.calls[function] else ())
        chains = (self.deepest(callee, by_address) for callee in sorted(callees & self.frames.keys()))
        return [function, *max(chains, key=self.stack_bytes, default=[])]

    def stack_bytes(self, chain: list[str]) -> int:
        return sum(self.frames[function] for function in chain)


@contextlib.contextmanager
def _diverted_errors() -> Iterator[IO[bytes]]:
    """LLVM tells frame sizes only as warnings, which it writes straight to descriptor 2."""
    with global_compiler_lock, tempfile.TemporaryFile() as file:
        saved = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield file
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def generate(text: str, machine: Any) -> MachineCode:
    """An object file from a module's text. No pass runs first, so the arithmetic stays as it is."""
    bodies = {found[2]: found[3] for found in _FUNCTION.finditer(text)}
    module = llvm.parse_assembly(_FUNCTION.sub(rf"\1 {_ATTRIBUTES} {{\n\3}}", text), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    with _diverted_errors() as warnings:
        content = machine.emit_object(module)
        warnings.seek(0)
        sizes = {name: int(size) for size, name in _FRAME_SIZE.findall(warnings.read().decode())}
    frames = {
        name: sizes.get(name, 0) + _RETURN_ADDRESS_BYTES + max(map(int, _ALIGNMENT.findall(body)), default=0)
        for name, body in bodies.items()
    }
    return MachineCode(content, frames, {name: frozenset(_CALL.findall(body)) for name, body in bodies.items()})


def this_machine() -> Any:
    """The code generator for the processor that Numba compiles for."""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=3)
