"""From an object's methods to programs: what each writes to memory, as expressions of what it reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Final

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, INT, REAL, Node
from flightsw.jit.tracer.guards import node_of
from flightsw.jit.tracer.loops import nodes
from flightsw.jit.tracer.memory import PathEnded, fill, memory, tracing
from flightsw.jit.tracer.merging import blank
from flightsw.jit.tracer.python import instructions  # noqa: F401 - it fills the interpreter's table
from flightsw.jit.tracer.python.calls import call
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.state import Field, State, Stores
from flightsw.jit.tracer.values import Array, Either, array, outside, scalar
from flightsw.records import Layout

FAILED: Final = ("io", "failed")
"""A program sets this where NumPy would have raised. What else it wrote then means nothing."""


@dataclass(frozen=True)
class Programs:
    """A place in `stores` is one of `fields`, or ("io", name) or ("settings", name)."""

    stores: list[Stores]
    fields: list[Field]


def loaded(place: Any, layout: Layout) -> Array:
    kind = {"f": REAL, "b": BOOL}.get(layout.base.kind, INT)
    count = int(np.prod(layout.shape))
    return array(nodes((graph.load(place, index, kind) for index in range(count)), layout.shape), kind)


def run(function: Callable[..., Any], *args: Any) -> tuple[Any, Node]:
    """The result of a call, and the test for its having raised."""
    known = memory()
    try:
        made = call(function, args, {})
    except PathEnded:
        error = known.raised[0][1]
        refusal = Refusal(f"this always raises {type(error).__name__}: {error}".removesuffix(": "))
        refusal.places += vars(error).get("places", [])
        raise refusal from None
    return made, known.failure | ~node_of(known.world.guard)


def changes(stores: Stores) -> Stores:
    return {at: node for at, node in stores.items() if not (node.op == "load" and node.detail == at)}


def _setting(name: str, layout: Layout) -> Any:
    value = loaded(("settings", name), layout)
    memory().locked.update(value.cells.ravel().tolist())
    return value if layout.shape else scalar(value.read()[()], True)


def _shape_of(instance: Any, name: str) -> tuple[int, ...] | None:
    value = getattr(instance, name)
    return None if value is None or isinstance(value, str) else np.shape(value)


def _in_use(programs: Sequence[Stores]) -> set[Any]:
    """The places on which some output depends."""
    used = {place for stores in programs for place, _ in stores if not isinstance(place, Field)}
    count = 0
    while count != len(used):
        count = len(used)
        roots = (node for stores in programs for (place, _), node in stores.items() if place in used)
        used.update(node.detail[0] for node in graph.reachable(roots) if node.op == "load")
    return used


class Tracing:
    """Each method is called with an instance of `kind`, and an object that has a record's fields as arrays.

    The first gets a blank instance, and the others may follow it in any order. The fields of `settings` and the
    `constants` stand in for the class's attributes of those names. If `lenient`, calls such as `print` are passed
    over, which serves to find shapes but not to make code. A method's `places` are added to its refusals.
    """

    def __init__(self, kind: type, settings: Layout, constants: Mapping[str, Any], lenient: bool = False) -> None:
        self._kind, self._settings, self._constants, self._lenient = kind, settings, constants, lenient
        self._state = State()
        self._methods: list[tuple[Callable[[Any, Any], None], Layout]] = []
        self._outcomes: dict[int, tuple[int, Stores | Refusal]] = {}

    def _instance(self) -> Any:
        known, instance = memory(), blank(self._kind)
        known.lenient = self._lenient
        given = {name: _setting(name, self._settings[name]) for name in self._settings.names or ()}
        known.defaults[id(instance)] = given | {name: outside(value) for name, value in self._constants.items()}
        return instance

    def _program(self, number: int) -> Stores:
        method, io = self._methods[number]
        with tracing():
            instance, ports = self._instance(), blank(SimpleNamespace)
            arrays = {name: loaded(("io", name), io[name]) for name in io.names or ()}
            fill(ports, arrays)
            if number:
                self._state.rebuild(instance)
            _, failure = run(method, instance, ports)
            self._state.note(instance)
            written = {(("io", n), i): node for n, a in arrays.items() for i, node in enumerate(a.read().flat)}
            return changes(self._state.stores(instance) | written | {(FAILED, 0): graph.convert(failure, INT)})

    def add(self, methods: Sequence[Callable[[Any, Any], None]], io: Layout) -> None:
        """Trace until the state covers all that any of the methods leaves. Raises Refusal."""
        self._methods += [(method, io) for method in methods]
        state, outcomes = self._state, self._outcomes
        while stale := [n for n in range(len(self._methods)) if outcomes.get(n, (-1,))[0] != state.version]:
            for number in [n for n in stale if n or not outcomes] or stale:
                version = state.version
                try:
                    outcomes[number] = (version, self._program(number))
                except Refusal as refusal:
                    refusal.places += getattr(self._methods[number][0], "places", ())
                    if state.version != version or not number:
                        raise
                    # It may have failed only because another has yet to show what an attribute can hold.
                    outcomes[number] = (version, refusal)
        for _, outcome in outcomes.values():
            if isinstance(outcome, Refusal) and not self._lenient:
                raise outcome

    def shapes(self, names: Sequence[str]) -> dict[str, tuple[int, ...] | None]:
        """Of those of these attributes that the instance can have. None if one never holds numbers."""
        shapes = {name: shape for name, shape in self._state.shapes().items() if name in names}
        for name in names:
            if name not in shapes and hasattr(self._kind, name):
                with tracing():
                    instance, shapes[name] = self._instance(), None
                    self._state.rebuild(instance)
                    # A property that depends on an optional attribute may give a choice of shapes.
                    shape, _ = run(_shape_of, instance, name)
                    while isinstance(shape, Either):
                        shape = shape.yes if shape.no is None else shape.no
                    shapes[name] = shape
        return shapes

    def programs(self) -> Programs:
        programs = [stores for _, stores in self._outcomes.values() if isinstance(stores, dict)]
        used = _in_use(programs)
        kept = [{at: node for at, node in stores.items() if at[0] in used} for stores in programs]
        places = (place for stores in kept for place, _ in stores)
        return Programs(kept, [place for place in dict.fromkeys(places) if isinstance(place, Field)])
