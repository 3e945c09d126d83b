"""What traced code can change, kept apart for each path through its branches.

An array's elements are numbered cells, so views share cells just as NumPy's share bytes. Lists, dicts and
objects are real ones, whose contents are swapped when the tracer turns to another path.
"""

import contextlib
import functools
import heapq
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CellType, MemberDescriptorType
from typing import Any, Final

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import Node
from flightsw.jit.tracer.guards import ALWAYS, NEVER, Guard, guard_of, node_of
from flightsw.jit.tracer.refusal import Refusal

MISSING: Final[Any] = type("Missing", (), {"__repr__": lambda self: "nothing"})()
"""The value of a variable or attribute that has none."""

CHANGES_CONSTANT: Final = (
    "this changes, in place, a constant or setting that was made outside the methods",
    "Work on a .copy(). Whatever must last from call to call is an attribute that start assigns.",
)
_TWINS = (
    "whether this is the same object as one that has since been changed depends on the data",
    "Make a copy where it is assigned.",
)
_RECURSION_LIMIT = 5000


@dataclass(eq=False)
class Unknown:
    """A value that cannot be compiled. That matters only if it is used."""

    problem: str
    remedy: str


class Split(BaseException):
    """The instruction in progress needs the outcome of `test`, so it must run again on a path for each."""

    def __init__(self, test: Node) -> None:
        self.test = test


class PathEnded(BaseException):
    """Every way through the call in progress raised an exception."""


@dataclass
class World:
    """One path's guard, and all that it has written."""

    guard: Guard = ALWAYS
    cells: dict[int, Node] = field(default_factory=dict)
    objects: dict[int, Any] = field(default_factory=dict)


@functools.lru_cache(maxsize=256)
def _slots(kind: Any) -> dict[str, Any]:
    members = ((name, member) for base in kind.__mro__ for name, member in vars(base).items())
    return {name: slot for name, slot in members if type(slot) is MemberDescriptorType and name[:2] != "__"}


def contents_of(value: Any) -> dict[Any, Any]:
    """The items of a sequence or dict, the attributes of an object, or the variable in a closure's cell."""
    if isinstance(value, list | tuple | dict):
        return dict(value) if isinstance(value, dict) else dict(enumerate(value))
    contents = dict(getattr(value, "__dict__", {}))
    with contextlib.suppress(ValueError):
        if isinstance(value, CellType):
            return {"cell_contents": value.cell_contents}
    for name, slot in _slots(value.__class__).items():
        with contextlib.suppress(AttributeError):
            contents[name] = slot.__get__(value)
    return contents


def fill(value: Any, contents: dict[Any, Any]) -> None:
    if isinstance(value, list):
        value[:] = contents.values()
    elif isinstance(value, dict):
        value.clear()
        value.update(contents)
    elif isinstance(value, CellType):
        value.cell_contents = contents.get("cell_contents", MISSING)
    else:
        slots = _slots(value.__class__)
        for name, slot in slots.items():
            slot.__set__(value, contents.get(name, MISSING))
        if hasattr(value, "__dict__"):
            fill(vars(value), {name: item for name, item in contents.items() if name not in slots})


class Memory:
    def __init__(self) -> None:
        self.world = World()
        self.first: list[Node] = [graph.ZERO]
        """Each cell as it was made. Cell 0 is the zero that NumPy pads with."""
        self.births: list[Guard] = [ALWAYS]
        self.locked: set[int] = {0}
        self.sources: dict[int, tuple[Node, int, int]] = {}
        """A cell that is one of two others, by a test."""
        self.dependents: defaultdict[int, list[int]] = defaultdict(list)
        self.overlaps: dict[int, tuple[set[int], Node]] = {}
        """Cells that an earlier call may have left as one with this, and what they hold once this is written."""
        self.owned: dict[int, tuple[Any, Guard]] = {}
        self.foreign: dict[int, Any] = {}
        self.twins: dict[int, tuple[Any, Any]] = {}
        self.originals: dict[int, Any] = {}
        self.shown: dict[int, Any] = {}
        self._dirty: set[int] = set()
        self.defaults: dict[int, dict[str, Any]] = {}
        """An object's settings, which stand in front of its class's attributes."""
        self.lifted: dict[int, tuple[Any, Any]] = {}
        self.assigned: dict[str, tuple[str, int]] = {}
        """The file and line that last assigned an attribute of each name."""
        self.lasting: dict[int, str] = {}
        """The name of each list, dict or object that is kept from call to call."""
        self.resized: dict[str, tuple[str, int]] = {}
        """The file and line that last changed one of those."""
        self.place = ("", 0)
        """Of the call in progress."""
        self.lenient = False
        self.effects = 0
        self.steps = 0
        self.handlers = 0
        """How many of the calls in progress are inside a `try`."""
        self.raised: list[tuple[World, BaseException]] = []
        self.failure = graph.FALSE
        self.ended = NEVER
        self.met_absence = False

    def allocate(self, values: Any) -> Any:
        """Cells for an array of nodes, laid out as it is."""
        cells = np.empty_like(values, np.int64)
        cells[...] = np.arange(len(self.first), len(self.first) + values.size).reshape(values.shape)
        self.first.extend(values.flat)
        self.births.extend([self.world.guard] * values.size)
        return cells

    def read(self, cell: int) -> Node:
        return self.world.cells.get(cell) or self.first[cell]

    def leaves(self, cell: int) -> dict[int, Node]:
        """The plain cells that this one may be, each with the test for it."""
        found, waiting = {cell: graph.TRUE}, [-cell]
        while waiting:
            if (at := -heapq.heappop(waiting)) in self.sources:
                reached, (test, yes, no) = found.pop(at), self.sources[at]
                for source, side in ((yes, test), (no, ~test)):
                    if source not in found:
                        heapq.heappush(waiting, -source)
                    found[source] = found.get(source, graph.FALSE) | (reached & side)
        return found

    def write(self, cell: int, node: Node) -> None:
        self.effects += 1
        cells, stale = self.world.cells, []
        for leaf, test in (self.leaves(cell) if cell in self.sources else {cell: graph.TRUE}).items():
            if leaf in self.locked:
                raise Refusal(*CHANGES_CONSTANT)
            cells[leaf] = graph.select(test, node, self.read(leaf))
            others, unknown = self.overlaps.get(leaf, ((), node))
            cells.update(dict.fromkeys(others, unknown))
            stale += [dependent for changed in (leaf, *others) for dependent in self.dependents.get(changed, ())]
        heapq.heapify(stale)
        last = 0
        while stale:
            if (at := heapq.heappop(stale)) != last:
                last, (test, yes, no) = at, self.sources[at]
                cells[at] = node if at == cell else graph.select(test, self.read(yes), self.read(no))
                for dependent in self.dependents.get(at, ()):
                    heapq.heappush(stale, dependent)

    def born(self, value: Any) -> Any:
        """Note a list, dict or object as the trace's own, unless it is already known."""
        if id(value) not in self.foreign:
            self.owned.setdefault(id(value), (value, self.world.guard))
        return value

    def family(self, value: Any) -> set[int]:
        """The identities of the object and of all that it may be."""
        found, waiting = set(), [value]
        while waiting:
            if (key := id(waiting.pop())) not in found:
                found.add(key)
                waiting += self.twins.get(key, ())
        return found

    def touch(self, value: Any) -> None:
        """Call this before changing a list, dict or object."""
        self.effects += 1
        changed = self.family(value)
        if any(key not in self.owned or key in self.foreign for key in changed):
            raise Refusal(*CHANGES_CONSTANT)
        for key, pair in self.twins.items():
            if not changed.isdisjoint(map(id, pair)):
                changed.add(key)
        for key in changed:
            if key not in self.originals:
                self.originals[key] = contents_of(self.owned[key][0])
            if key != id(value):
                self._dirty.discard(key)
                self.shown[key] = self.world.objects[key] = Unknown(*_TWINS)
        self._dirty.add(id(value))
        if type(value) is list and id(value) in self.lasting and self.place[1]:
            self.resized[self.lasting[id(value)]] = self.place

    def snapshot(self) -> World:
        for key in self._dirty:
            self.shown[key] = self.world.objects[key] = contents_of(self.owned[key][0])
        self._dirty.clear()
        return World(self.world.guard, dict(self.world.cells), dict(self.world.objects))

    def enter(self, world: World) -> None:
        """Turn to another path. The one that is left needs a `snapshot` first, if it is to go on."""
        self.world = world
        for key, original in self.originals.items():
            wanted = world.objects.get(key, original)
            if key in self._dirty or self.shown.get(key) is not wanted:
                self.shown[key] = wanted
                if isinstance(wanted, dict):
                    fill(self.owned[key][0], wanted)
        self._dirty.clear()

    @property
    def test(self) -> Node:
        """True when this path is the one taken."""
        return node_of(self.world.guard)

    def known(self, test: Node) -> bool | None:
        """The outcome of a test, if this path has settled it."""
        holds = self.world.guard & guard_of(test)
        return False if holds is NEVER else True if holds is self.world.guard else None

    def decide(self, test: Node) -> bool:
        outcome = self.known(test)
        if outcome is None:
            raise Split(test)
        return outcome

    def raise_if(self, test: Node, error: BaseException) -> None:
        """Where NumPy or Python would raise `error`. If nothing can catch it, the compiled call reports failure."""
        if self.known(test) is False:
            return
        if not self.handlers and not self.known(test):
            self.failure |= self.test & test
            return
        world = self.snapshot()
        world.guard &= guard_of(test)
        self.raised.append((world, error))
        self.world.guard &= ~guard_of(test)
        if self.world.guard is NEVER:
            raise PathEnded


_active: list[Memory] = []
_one_at_a_time = threading.Lock()


def memory() -> Memory:
    return _active[-1]


@contextlib.contextmanager
def tracing() -> Iterator[Memory]:
    with _one_at_a_time, np.errstate(all="ignore"):
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
        _active.append(Memory())
        try:
            yield memory()
        finally:
            _active.pop()
            graph.shared.clear()
            sys.setrecursionlimit(limit)
