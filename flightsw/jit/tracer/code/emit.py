"""A program as LLVM text. Values that outlive a block wait in scratch memory, so the stack stays small."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.code.arithmetic import Writer
from flightsw.jit.tracer.code.schedule import FREE, LOOPS, Run, schedule
from flightsw.jit.tracer.graph import BOOL, INT, REAL, Node
from flightsw.jit.tracer.loops import Buffer, Product
from flightsw.records import round_up

# LLVM's time, and the stack that it spills to, grow with the length of a block.
_LONGEST_BLOCK = 400
_MOST_REPEATS = 256
_ROLLED = '!0 = !{!"llvm.loop.unroll.disable"}'


@dataclass(frozen=True)
class Address:
    """Numbers of type `dtype`, from `offset` bytes past one of the function's pointers."""

    pointer: str
    offset: int
    dtype: Any


def _blocks(run: Run) -> Iterator[list[Node]]:
    for looping, group in itertools.groupby(run.nodes, lambda node: node.op in LOOPS):
        nodes = list(group)
        length = 1 if looping else -(-len(nodes) // -(-len(nodes) // _LONGEST_BLOCK))
        yield from (nodes[at : at + length] for at in range(0, len(nodes), length))


class Module(Writer):
    """Functions of `pointers`. `scratch` is where their working memory starts, and `scratch_bytes` how much."""

    def __init__(self, real: Any, pointers: list[str], places: Mapping[Any, Address], scratch: Address) -> None:
        super().__init__(real)
        self._parameters = ", ".join(f"ptr {pointer}" for pointer in pointers)
        self._places, self._scratch = dict(places), scratch
        self._functions: dict[str, str] = {}
        self._values: dict[Node, str] = {}
        self._loops = 0
        self.scratch_bytes = 0

    def function(self, stores: dict[tuple[Any, int], Node]) -> str:
        """The instruction that runs a program."""
        with self._outlined() as call:
            self._program(stores, 0)
        return call[0]

    def text(self, entry: str) -> str:
        functions = (
            f"define internal void {name}({self._parameters}) noinline {{\nstart:\n{body}\n  ret void\n}}"
            for body, name in self._functions.items()
        )
        loops = (f"!{number} = distinct !{{!{number}, !0}}" for number in range(1, self._loops + 1))
        return "\n".join([*self.declarations, *functions, entry, _ROLLED, *loops, ""])

    @contextlib.contextmanager
    def _outlined(self) -> Iterator[list[str]]:
        outer, call = (self.lines, self.numbers), list[str]()
        self.lines, self.numbers = [], itertools.count()
        yield call
        name = self._functions.setdefault("\n".join(self.lines), f"@traced.{len(self._functions)}")
        call.append(f"  call void {name}({self._parameters})")
        self.lines, self.numbers = outer

    def _allocate(self, blocks: list[list[Node]], tests: dict[int, Run], free: int) -> int:
        """Place the buffers and the waiting values from byte `free` of the scratch. Returns where they end."""
        first: dict[Any, int] = {}
        last: dict[Any, int] = {}
        for number, block in enumerate(blocks):
            used = [test for test, _ in self._sorted(tests[number])] if number in tests else []
            for node in block:
                loop = (
                    node.detail.result if node.op == "product" else node.detail.values if node.op == "repeat" else None
                )
                first.setdefault(node.detail[0] if node.op == "put" else loop or node, number)
                used += [*node.args, *[node] * (node.op == "put")]
                last.update({loop: number} if loop else {})
            for node in used:
                if node.op in ("put", "element"):
                    last[node.detail[0]] = number
                elif node.op not in FREE and first[node] != number:
                    last[node] = number
        ending: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        spare: defaultdict[int, list[int]] = defaultdict(list)
        now = 0
        for item, start in first.items():
            for size, at in itertools.chain(*(ending.pop(number, ()) for number in range(now, start))):
                spare[size].append(at)
            now = start
            if item in last:
                dtype = self.real if isinstance(item, Buffer) or item.kind == REAL else np.dtype("i8")
                size = dtype.itemsize * (item.size if isinstance(item, Buffer) else 1)
                fits = min((room for room in spare if size <= room <= 2 * size and spare[room]), default=None)
                at = spare[fits].pop() if fits else round_up(free, min(size, 8))
                free = max(free, at + size)
                ending[last[item]].append((fits or size, at))
                self._places[item] = Address(self._scratch.pointer, self._scratch.offset + at, dtype)
        self.scratch_bytes = max(self.scratch_bytes, free)
        return free

    @staticmethod
    def _sorted(run: Run) -> list[tuple[Node, bool]]:
        return sorted(run.tests, key=lambda test: (test[0].serial, test[1]))

    def _program(self, stores: dict[tuple[Any, int], Node], free: int) -> None:
        runs = [(run, list(_blocks(run))) for run in schedule(stores)]
        starts = itertools.accumulate((len(blocks) for _, blocks in runs), initial=0)
        tests = {start: run for start, (run, _) in zip(starts, runs, strict=False)}
        free = self._allocate([block for _, blocks in runs for block in blocks], tests, free)
        for run, blocks in runs:
            self._values, go, label = {}, "true", f"run{next(self.numbers)}"
            for test, outcome in self._sorted(run):
                holds = self._fetch(test) if outcome else self.value(f"xor i1 {self._fetch(test)}, true")
                go = holds if go == "true" else self.value(f"and i1 {go}, {holds}")
            if run.tests:
                self.lines += [f"  br i1 {go}, label %{label}, label %{label}.end", f"{label}:"]
            for block in blocks:
                if len(block) <= _LONGEST_BLOCK // 2:
                    self._block(block, free)
                    continue
                with self._outlined() as call:
                    self._block(block, free)
                self.lines += call
            if run.tests:
                self.lines += [f"  br label %{label}.end", f"{label}.end:"]

    def _block(self, block: list[Node], free: int) -> None:
        self._values = {}
        for node in block:
            if node.op == "product":
                self._product(node.detail)
            elif node.op == "repeat":
                count = self.value(f"trunc i64 {self._fetch(node.args[0])} to i32")
                count = self.call("llvm.umin.i32", "i32", "i32", count, str(_MOST_REPEATS))
                with self._loop(count):
                    changes = node.detail.stores.items()
                    self._program({at: new for at, new in changes if new.op != "load" or new.detail != at}, free)
            elif node.op in ("put", "store"):
                self._store(self._fetch(node.args[0]), node.kind, *node.detail)
            else:
                self._values[node] = self.operation(node, [self._fetch(arg) for arg in node.args])
                if node in self._places:
                    self._store(self._values[node], node.kind, node, 0)

    def _pointer(self, place: Any, index: int, steps: str = "") -> str:
        at = self._places[place]
        base = (
            self.value(f"getelementptr {self.type_of(at.dtype)}, ptr {at.pointer}, i32 {steps}")
            if steps
            else at.pointer
        )
        return self.value(f"getelementptr i8, ptr {base}, i32 {at.offset + index * at.dtype.itemsize}")

    def _load(self, kind: str, place: Any, index: int, steps: str = "") -> str:
        dtype = self._places[place].dtype
        name = self.type_of(dtype)
        value = self.value(f"load {name}, ptr {self._pointer(place, index, steps)}, align {dtype.itemsize}")
        if kind == BOOL:
            return self.value(f"icmp ne {name} {value}, 0")
        return self.cast(value, dtype, self.real if kind == REAL else np.dtype("i8"))

    def _store(self, value: str, kind: str, place: Any, index: int) -> None:
        dtype = self._places[place].dtype
        name = self.type_of(dtype)
        if kind == BOOL:
            value = self.value(f"zext i1 {value} to {name}")
        else:
            value = self.cast(value, np.dtype("i8") if kind == INT else self.real, dtype)
        self.lines.append(f"  store {name} {value}, ptr {self._pointer(place, index)}, align {dtype.itemsize}")

    def _fetch(self, node: Node) -> str:
        if node.op == "const":
            return self.constant(node)
        if node not in self._values:
            self._values[node] = self._load(node.kind, *(node.detail if node.op in FREE else (node, 0)))
        return self._values[node]

    @contextlib.contextmanager
    def _loop(self, count: Any) -> Iterator[str]:
        label, self._loops = f"loop{next(self.numbers)}", self._loops + 1
        number, runs = self._loops, "true" if isinstance(count, int) else self.value(f"icmp ne i32 {count}, 0")
        self.lines += [f"  br i1 {runs}, label %{label}.in, label %{label}.end", f"{label}.in:", f"  br label %{label}"]
        self.lines += [f"{label}:", f"  %{label}.i = phi i32 [0, %{label}.in], [%{label}.next, %{label}.again]"]
        yield f"%{label}.i"
        self.lines += [f"  br label %{label}.again", f"{label}.again:", f"  %{label}.next = add i32 %{label}.i, 1"]
        more = self.value(f"icmp ult i32 %{label}.next, {count}")
        self.lines += [f"  br i1 {more}, label %{label}, label %{label}.end, !llvm.loop !{number}", f"{label}.end:"]

    def _lanes(self, row: Any, column: str, lanes: int) -> str:
        """Of a row of evenly spaced numbers, from `column` on."""
        (place, index), stride = row[0].detail, row[1].detail[1] - row[0].detail[1]
        dtype, vector = self._places[place].dtype, f"<{lanes} x {self.types[REAL]}>"
        if stride == 1:
            pointer = self._pointer(place, index, column)
            loaded = self.value(f"load <{lanes} x {self.type_of(dtype)}>, ptr {pointer}, align {dtype.itemsize}")
            return self.cast(loaded, dtype, self.real, lanes)
        steps, value = self.value(f"mul i32 {column}, {stride}"), "poison"
        for lane in range(lanes):
            number = self._load(REAL, place, index + lane * stride, steps)
            value = self.value(f"insertelement {vector} {value}, {self.types[REAL]} {number}, i32 {lane}")
        return value

    def _product(self, product: Product) -> None:
        left, right = product.left, product.right
        width, real = right.shape[1], self.types[REAL]
        lanes = 2 if width in (5, 6) else 4
        vector = f"<{lanes} x {real}>"

        def write_row(row: Any, rows: list[str], steps: str, at: str, first: int) -> None:
            total = ""
            for factor, term in zip(row, rows, strict=True):
                if factor is not graph.ONE and not graph.is_zero(factor):
                    number = (
                        self.constant(factor)
                        if factor.op == "const"
                        else self._load(REAL, factor.detail[0], factor.detail[1], steps)
                    )
                    one = self.value(f"insertelement {vector} poison, {real} {number}, i32 0")
                    spread = self.value(
                        f"shufflevector {vector} {one}, {vector} poison, <{lanes} x i32> zeroinitializer"
                    )
                    term = self.value(f"fmul {vector} {spread}, {term}")
                if not graph.is_zero(factor):
                    total = self.value(f"fadd {vector} {total}, {term}") if total else term
            pointer = self._pointer(product.result, first, at)
            self.lines.append(f"  store {vector} {total}, ptr {pointer}, align {self.real.itemsize}")

        with self._loop(-(-width // lanes)) as turn:
            # The last turn overlaps the one before, where the lanes do not divide the width.
            column = self.value(f"mul i32 {turn}, {lanes}")
            if width % lanes:
                column = self.call("llvm.umin.i32", "i32", "i32", column, str(width - lanes))
            rows = [self._lanes(row, column, lanes) for row in right]
            if not product.rolled:
                for number, row in enumerate(left):
                    write_row(row, rows, "", column, number * width)
                return
            with self._loop(len(left)) as row:
                stride = left[-1, 0].detail[1] - left[-2, 0].detail[1] if len(left) > 1 else 0
                at = self.value(f"add i32 {column}, {self.value(f'mul i32 {row}, {width}')}")
                write_row(left[0], rows, self.value(f"mul i32 {row}, {stride}"), at, 0)
