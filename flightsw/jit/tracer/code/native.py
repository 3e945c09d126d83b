"""Programs as one function, `void traced(i64 number, state *, settings *)`, and LLVM text as code in this process."""

import functools
import re
from dataclasses import dataclass
from typing import Any, Final

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from flightsw.jit.audit.stack import generate
from flightsw.jit.tracer.code.emit import Address, Module
from flightsw.jit.tracer.graph import BOOL, INT, REAL
from flightsw.jit.tracer.tracing import Programs
from flightsw.records import Layout, record

SYMBOL: Final = "traced"


@dataclass(frozen=True)
class Emitted:
    """`state` is the record that the function works on: the fields that were given, then `self` and `scratch`."""

    text: str
    state: Layout


def addresses(what: str, pointer: str, layout: Layout, start: int = 0) -> dict[Any, Address]:
    fields: Any = layout.fields
    return {(what, name): Address(pointer, start + fields[name][1], layout[name].base) for name in fields}


def emit(programs: Programs, head: Layout, io: Layout, settings: Layout, real: Any) -> Emitted:
    """`head` starts the state, and `io` is another view of those bytes."""
    types = {BOOL: "u1", INT: "i8", REAL: real}
    names: dict[Any, str] = {}
    for field in programs.fields:
        name = re.sub(r"\W", "_", field.name.removeprefix("self."), flags=re.ASCII)
        while name in names.values() or hasattr(np.record, name):
            name += "_"
        names[field] = name
    own = record(**{name: (types[field.kind], field.count) for field, name in names.items()})
    fields = {name: head[name] for name in head.names or ()} | {"self": own}
    offsets: Any = record(**fields, scratch="u8").fields
    places = addresses("io", "%state", io) | addresses("settings", "%settings", settings)
    kept = addresses("self", "%state", own, offsets["self"][1])
    places |= {field: kept["self", name] for field, name in names.items()}
    module = Module(real, ["%state", "%settings"], places, Address("%state", offsets["scratch"][1], None))
    calls = [module.function(stores) for stores in programs.stores]
    cases = " ".join(f"i64 {number}, label %case{number}" for number in range(len(calls)))
    entry = [f"define void @{SYMBOL}(i64 %number, ptr %state, ptr %settings) {{"]
    entry += ["start:", f"  switch i64 %number, label %end [{cases}]"]
    entry += [f"case{number}:\n{call}\n  br label %end" for number, call in enumerate(calls)]
    text = module.text("\n".join([*entry, "end:", "  ret void", "}"]))
    return Emitted(text, record(**fields, scratch=("u8", max(1, -(-module.scratch_bytes // 8)))))


@dataclass(frozen=True)
class Loaded:
    """`engine` keeps the address valid."""

    address: int
    stack_bytes: int
    engine: object


def load_text(text: str, symbol: str) -> Loaded:
    """The graph is already simplified, so no pass runs."""
    with global_compiler_lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), jit=True
        )
        code = generate(text, machine)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
        engine.finalize_object()
        return Loaded(engine.get_function_address(symbol), code.stack_bytes(code.deepest(symbol)), engine)


@functools.lru_cache(maxsize=32)
def machine_code(text: str) -> Loaded:
    return load_text(text, SYMBOL)
