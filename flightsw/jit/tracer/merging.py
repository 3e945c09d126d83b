"""Where two paths meet, one goes on, with a select wherever they differ."""

import enum
from typing import Any

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL
from flightsw.jit.tracer.guards import NEVER, Guard, guard_of, node_of
from flightsw.jit.tracer.loops import nodes
from flightsw.jit.tracer.memory import MISSING, Unknown, World, contents_of, fill, memory
from flightsw.jit.tracer.refusal import FIXED_SHAPES
from flightsw.jit.tracer.values import Array, Either, is_container, is_native, is_number, like, node_in, resolve, scalar


def blank(kind: type) -> Any:
    """A new list, dict or object with nothing in it."""
    return memory().born(kind.__new__(kind))  # type: ignore[call-overload]


class Merge:
    """Joins two worlds, and enters the result. `values` then joins what each path holds."""

    def __init__(self, yes: World, no: World) -> None:
        self._memory = known = memory()
        self._yes, self._no = yes, no
        self._made: dict[tuple[int, int], Any] = {}
        self._cells: dict[tuple[int, int], int] = {}
        known.snapshot()
        known.world = world = World(yes.guard | no.guard)
        self.test = node_of(yes.guard, world.guard)
        for cell in sorted(yes.cells.keys() | no.cells.keys()):
            a, b = yes.cells.get(cell, known.first[cell]), no.cells.get(cell, known.first[cell])
            world.cells[cell] = a if a is b else self._sole(known.births[cell], a, b) or graph.select(self.test, a, b)
        for key in {**yes.objects, **no.objects}:
            value, birth = known.owned[key]
            was, other = self._contents(value, yes), self._contents(value, no)
            sole = was if was is other else self._sole(birth, was, other)
            world.objects[key] = self._joined(value, was, other) if sole is None else sole
        known.enter(world)

    def _sole(self, birth: Guard, a: Any, b: Any) -> Any:
        """What was made on one of the paths does not exist on the other."""
        return a if birth & self._no.guard is NEVER else b if birth & self._yes.guard is NEVER else None

    def _contents(self, value: Any, world: World) -> Any:
        contents = world.objects.get(id(value), self._memory.originals.get(id(value)))
        return contents_of(value) if contents is None else contents

    def _joined(self, value: Any, a: Any, b: Any) -> Any:
        if isinstance(a, Either) or isinstance(b, Either):
            return self._one_of_each(value, self._by_keys(a, self._yes.guard), self._by_keys(b, self._no.guard))
        if not (isinstance(a, dict) and isinstance(b, dict)):
            return Either(self.test, a, b)
        if isinstance(value, dict) and list(a) != list(b):
            return Either(self.test, a, b)
        if isinstance(value, list) and len(a) != len(b):
            if not self._memory.family(value).isdisjoint(self._memory.lasting):
                return Either(self.test, a, b)
            return Unknown("the length of this list depends on the data", FIXED_SHAPES)
        return {key: self.values(a.get(key, MISSING), b.get(key, MISSING)) for key in {**a, **b}}

    @staticmethod
    def _by_keys(contents: Any, guard: Guard) -> dict[Any, tuple[Guard, Any]]:
        """Each alternative that can be reached, and when. `_one_of_each` has left no two with the same keys."""
        if guard is NEVER:
            return {}
        if not isinstance(contents, Either):
            return {tuple(contents) if isinstance(contents, dict) else contents: (guard, contents)}
        test = guard_of(contents.test)
        return Merge._by_keys(contents.yes, guard & test) | Merge._by_keys(contents.no, guard & ~test)

    def _one_of_each(self, value: Any, yes: dict[Any, tuple[Guard, Any]], no: dict[Any, tuple[Guard, Any]]) -> Any:
        """Otherwise the alternatives would double at every branch."""
        both = {keys: (yes[keys][0] | no[keys][0], yes[keys][1], no[keys][1]) for keys in yes if keys in no}
        joined = {keys: (guard, a if a is b else self._joined(value, a, b)) for keys, (guard, a, b) in both.items()}
        (covered, choice), *others = (yes | no | joined).values()
        for guard, contents in others:
            covered |= guard
            choice = Either(node_of(guard, covered), contents, choice)
        return choice

    def _cell(self, a: int, b: int) -> int:
        known = self._memory
        if a != b and (a, b) not in self._cells:
            cell = self._cells[a, b] = len(known.first)
            known.first.append(graph.select(self.test, known.read(a), known.read(b)))
            known.births.append(known.world.guard)
            known.sources[cell] = (self.test, a, b)
            known.dependents[a].append(cell)
            known.dependents[b].append(cell)
        return self._cells.get((a, b), a)

    def _narrowed(self, value: Any, world: World) -> Any:
        """Without the alternatives that this path has ruled out."""
        merged, self._memory.world = self._memory.world, world
        while isinstance(value, Either) and (outcome := self._memory.known(value.test)) is not None:
            value = value.yes if outcome else value.no
        self._memory.world = merged
        return value

    def values(self, a: Any, b: Any) -> Any:
        if a is b:
            return a
        a, b = self._narrowed(a, self._yes), self._narrowed(b, self._no)
        joined = self._alike(a, b)
        if joined is not NotImplemented:
            return joined
        # Keep one alternative of each form, or they would double at every branch.
        for one, other, test, swapped in ((a, b, self.test, False), (b, a, ~self.test, True)):
            if isinstance(one, Either):
                for arm, rest, side in ((one.yes, one.no, ~one.test), (one.no, one.yes, one.test)):
                    joined = self._alike(other, arm) if swapped else self._alike(arm, other)
                    if joined is not NotImplemented:
                        return Either(test & side, rest, joined)
        return Either(self.test, a, b)

    def _alike(self, a: Any, b: Any) -> Any:
        if a is b or (type(a) is type(b) is str and a == b):
            return a
        if is_number(a) and is_number(b) and not isinstance(a, enum.Enum) and not isinstance(b, enum.Enum):
            x, y = node_in(a), node_in(b)
            if (x.kind == BOOL) != (y.kind == BOOL):
                return NotImplemented
            kind, native = graph.widest((x.kind, y.kind)), is_native(a) if is_native(a) is is_native(b) else None
            return scalar(graph.select(self.test, graph.convert(x, kind), graph.convert(y, kind)), native)
        a, b = (resolve(value) if type(value).__name__ == "ndarray" else value for value in (a, b))
        if type(a) is not type(b):
            return NotImplemented
        if (id(a), id(b)) in self._made:
            return self._made[id(a), id(b)]
        if isinstance(a, Array) and a.kind == b.kind and a.cells.shape == b.cells.shape:
            pairs = map(self._cell, a.cells.ravel().tolist(), b.cells.ravel().tolist())
            cells = nodes(pairs, a.cells.shape).astype(int)
            cells.flags.writeable = a.cells.flags.writeable and b.cells.flags.writeable
            return self._made.setdefault((id(a), id(b)), Array(cells, a.kind))
        if isinstance(a, tuple) and len(a) == len(b):
            return like(a, map(self.values, a, b))
        if is_container(a):
            x, y = self._contents(a, self._yes), self._contents(b, self._no)
            if isinstance(x, dict) and isinstance(y, dict) and list(x) == list(y):
                made = self._made[id(a), id(b)] = blank(type(a))
                fill(made, self._joined(a, x, y))
                self._memory.twins[id(made)] = (a, b)
                return made
        return NotImplemented
