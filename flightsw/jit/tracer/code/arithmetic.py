"""LLVM instructions for single operations. None carries a fast-math flag, so every target gives the same bits."""

import itertools
import math
import struct
from typing import Any

import numpy as np

from flightsw.jit.tracer.graph import BOOL, INT, REAL, Node

_OF_REALS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_OF_REALS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_OF_INTEGERS = {name: name for name in ("add", "sub", "mul", "and", "or", "xor")}
_OF_INTEGERS |= {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign", "sin", "cos", "exp", "log", "pow")


class Writer:
    """The text of one module. `real` is the type in which it reckons."""

    def __init__(self, real: Any) -> None:
        self.real = np.dtype(real)
        self.types = {BOOL: "i1", INT: "i64", REAL: self.type_of(self.real)}
        self.declarations: dict[str, None] = {}
        self.lines: list[str] = []
        self.numbers = itertools.count()

    @staticmethod
    def type_of(dtype: Any) -> str:
        return f"i{8 * dtype.itemsize}" if dtype.kind != "f" else "double" if dtype.itemsize == 8 else "float"

    def value(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def constant(self, node: Node) -> str:
        if node.kind != REAL:
            return str(node.detail).lower()
        value, limits = node.detail, np.finfo(self.real)
        # A guard such as 1e-300 must not become zero in single precision, nor a large bound infinity.
        if self.real.itemsize == 4 and 0 < abs(value) < math.inf:
            value = math.copysign(min(max(abs(value), float(limits.tiny)), float(limits.max)), value)
        return "0x" + struct.pack(">d", float(self.real.type(value))).hex().upper()

    def call(self, function: str, returns: str, kind: str, *args: str) -> str:
        self.declarations[f"declare {returns} @{function}({', '.join([kind] * len(args))}) nounwind memory(none)"] = (
            None
        )
        return self.value(f"call {returns} @{function}({', '.join(f'{kind} {arg}' for arg in args)})")

    def cast(self, value: str, source: Any, target: Any, lanes: int = 0) -> str:
        """Between two NumPy types that are both floats or both not."""
        if source.itemsize == target.itemsize:
            return value
        wider = "fpext" if source.kind == "f" else "sext" if source.kind == "i" else "zext"
        how = wider if source.itemsize < target.itemsize else "fptrunc" if source.kind == "f" else "trunc"
        old, new = (f"<{lanes} x {name}>" if lanes else name for name in map(self.type_of, (source, target)))
        return self.value(f"{how} {old} {value} to {new}")

    def operation(self, node: Node, args: list[str]) -> str:
        op, kind = node.op, self.types[node.args[-1].kind]
        if op == "seed":
            return args[0]
        if op == "select":
            return self.value(f"select i1 {args[0]}, {kind} {args[1]}, {kind} {args[2]}")
        if node.args[0].kind != REAL:
            return self._of_integers(op, kind, args)
        if op in _OF_REALS:
            return self.value(f"{_OF_REALS[op]} {kind} {args[0]}, {args[1]}")
        if op == "neg":
            return self.value(f"fneg {kind} {args[0]}")
        bits, name = f"f{8 * self.real.itemsize}", "fabs" if op == "abs" else op
        if op == "convert":
            return self.call(f"llvm.fptosi.sat.i64.{bits}", "i64", kind, *args)
        return self.call(
            f"llvm.{name}.{bits}" if name in _INTRINSICS else name + "f" * (bits == "f32"), kind, kind, *args
        )

    def _of_integers(self, op: str, kind: str, args: list[str]) -> str:
        value, a, b = self.value, args[0], args[-1]
        if op in _OF_INTEGERS:
            return value(f"{_OF_INTEGERS[op]} {kind} {a}, {b}")
        if op in ("not", "neg", "convert"):
            forms = {"not": f"xor {kind} {a}, -1", "neg": f"sub i64 0, {a}"}
            return value(forms.get(op, f"sitofp i64 {a} to {self.types[REAL]}"))
        if op == "abs":
            return value(f"select i1 {value(f'icmp slt i64 {a}, 0')}, i64 {value(f'sub i64 0, {a}')}, i64 {a}")
        if op in ("lshift", "rshift"):
            within = value(f"icmp ult i64 {b}, 64")
            places = value(f"select i1 {within}, i64 {b}, i64 63")
            shifted = value(f"{'shl' if op == 'lshift' else 'ashr'} i64 {a}, {places}")
            return shifted if op == "rshift" else value(f"select i1 {within}, i64 {shifted}, i64 0")
        # Dividing by 0, or the least integer by -1, would trap. NumPy gives 0 for the first.
        traps = value(f"icmp ult i64 {value(f'add i64 {b}, 1')}, 2")
        divisor = value(f"select i1 {traps}, i64 1, i64 {b}")
        rest = value(f"srem i64 {a}, {divisor}")
        opposed = value(f"icmp slt i64 {value(f'xor i64 {rest}, {b}')}, 0")
        adjust = value(f"and i1 {opposed}, {value(f'icmp ne i64 {rest}, 0')}")
        if op == "mod":
            return value(f"select i1 {adjust}, i64 {value(f'add i64 {rest}, {b}')}, i64 {rest}")
        floored = value(f"sub i64 {value(f'sdiv i64 {a}, {divisor}')}, {value(f'zext i1 {adjust} to i64')}")
        return value(f"select i1 {traps}, i64 {value(f'mul i64 {a}, {b}')}, i64 {floored}")
