"""What an object keeps from one call to the next: every form that each of its attributes can take.

A number that is the same after every method is a constant of the code. The rest are fields of a record.
"""

import enum
import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import Any, TypeAlias

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, INT, Node
from flightsw.jit.tracer.guards import guard_of
from flightsw.jit.tracer.loops import nodes
from flightsw.jit.tracer.memory import MISSING, Unknown, contents_of, fill, memory
from flightsw.jit.tracer.merging import blank
from flightsw.jit.tracer.python.frames import Cursor
from flightsw.jit.tracer.python.operators import Method
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import (
    Array,
    Either,
    alternatives,
    is_container,
    is_native,
    is_number,
    node_in,
    outside,
    resolve,
    scalar,
)

Stores: TypeAlias = dict[tuple[Any, int], Node]
Spot: TypeAlias = tuple["Form", int]

_MOST_SHAPES = 4
_MOST_LENGTHS = 12
_MOST_FORMS = 32
_DEEPEST = 12
_KEEP_SHAPES = "The state keeps its shapes. For a history, use an array of fixed length and np.roll."
_BOUND_IT = "Keep only its last few items, as in `items = items[-3:]`, or use an array of fixed length and np.roll."


@dataclass(eq=False)
class Field:
    """A run of numbers in the state record."""

    name: str
    kind: str
    count: int = 1


@dataclass(eq=False)
class Form:
    """Numbers of one shape, a container with a slot for each item, or one fixed value."""

    signature: tuple[Any, ...]
    numbers: Field
    value: Any = None
    constants: list[Node | None] = field(default_factory=list)
    native: bool | None = False
    items: dict[Any, "Slot"] = field(default_factory=dict)
    losses: int = 0
    locked: bool = False
    spoiled: Node | None = None


@dataclass(eq=False)
class Slot:
    """`tag` says which form it has now."""

    tag: Field
    forms: dict[tuple[Any, ...], Form] = field(default_factory=dict)
    from_start: bool = True


def _copies(container: Any, contents: Any) -> Any:
    """A list or dict whose keys depend on the data, as a choice of plain ones."""
    if isinstance(contents, Either):
        return Either(contents.test, _copies(container, contents.yes), _copies(container, contents.no))
    if isinstance(contents, Unknown):
        return contents
    made = blank(type(container))
    fill(made, contents)
    memory().twins[id(made)] = (container, container)
    return made


def _settled(value: Any) -> Any:
    """With only the alternatives that can be reached."""
    known = memory()
    if isinstance(value, list | dict) and isinstance(contents := known.shown.get(id(value)), Either):
        value = _copies(value, contents)
    if not isinstance(value, Either):
        return resolve(value) if isinstance(value, np.ndarray) else value
    if (outcome := known.known(value.test)) is not None:
        return _settled(value.yes if outcome else value.no)
    before, arms = known.world.guard, []
    for side, arm in ((guard_of(value.test), value.yes), (~guard_of(value.test), value.no)):
        known.world.guard = before & side
        arms.append(_settled(arm))
    known.world.guard = before
    return Either(value.test, *arms)


class State:
    def __init__(self) -> None:
        self._root = Form(("object",), Field("self", INT))
        self._same: dict[Spot, Spot] = {}
        """Elements that share their memory after every method, as a view does with its array."""
        self._overlaps: set[tuple[Spot, Spot]] = set()
        """Those that share it after some."""
        self._self: Any = None
        self._seen: defaultdict[Form, list[Any]] = defaultdict(list)
        self.version = 0

    def _signature(self, value: Any) -> tuple[Any, ...]:
        known = memory()
        if value is self._self:
            return ("self",)
        if isinstance(value, Array):
            return ("array", value.cells.shape, value.kind)
        if is_number(value) and not isinstance(value, enum.Enum):
            return ("number", node_in(value).kind == BOOL)
        if isinstance(value, MethodType) and value.__self__ is self._self:
            return ("method", value.__func__)
        made = (*(value.__closure__ or ()), value.__defaults__) if isinstance(value, FunctionType) else ()
        if isinstance(value, Unknown | Cursor | Method) or any(id(part) in known.owned for part in made):
            return ("unknown",)
        if isinstance(known.shown.get(id(value)), Either | Unknown):
            return ("unknown",)
        if isinstance(value, tuple) or (is_container(value) and id(value) not in known.foreign):
            keys = tuple(contents_of(value)) if isinstance(value, list | tuple | dict) else None
            return ("items", type(value), keys)
        if isinstance(value, str | range | slice | np.dtype | frozenset):
            return ("fixed", type(value), repr(value))
        if isinstance(value, MethodType) or type(value).__name__ in ("partial", "builtin_function_or_method"):
            plain = isinstance(value, np.ufunc) or type(getattr(value, "__self__", None)).__name__ == "module"
            return ("fixed", id(value)) if plain else ("unknown",)
        return ("fixed", value.__code__ if made and not any(made) else id(value))

    def _note(self, slot: Slot, value: Any, depth: int) -> None:
        name = slot.tag.name.removesuffix("_form")
        for alternative in alternatives(_settled(value)):
            signature = self._signature(alternative)
            if signature not in slot.forms:
                self._check_shape(slot, name, signature, depth)
                slot.forms[signature] = self._new_form(name, signature, alternative)
                self.version += 1
            form = slot.forms[signature]
            self._seen[form].append(alternative)
            if signature[0] in ("array", "number"):
                self._note_numbers(form, alternative)
            elif signature[0] == "items":
                self._note_items(form, alternative, depth + 1)

    def _check_shape(self, slot: Slot, name: str, new: tuple[Any, ...], depth: int) -> None:
        def shape(signature: tuple[Any, ...]) -> Any:
            sequence = signature[0] == "items" and issubclass(signature[1], list | tuple)
            return (len(signature[2]),) if sequence else signature[1] if signature[0] == "array" else None

        others = [shape(old) for old in slot.forms if shape(old) not in (None, shape(new))]
        if new[:2] == ("items", list) and not any(old[0] == "array" for old in slot.forms):
            if len(others) < _MOST_LENGTHS:
                return
            refusal = Refusal(f"{name} takes more than {_MOST_LENGTHS} different lengths", _BOUND_IT)
        elif shape(new) is not None and len(others) >= (1 if slot.from_start else _MOST_SHAPES):
            refusal = Refusal(f"{name} had shape {others[0]}, and becomes {shape(new)}", _KEEP_SHAPES)
        elif len(slot.forms) >= _MOST_FORMS or depth > _DEEPEST:
            refusal = Refusal(f"{name} has no fixed form", _KEEP_SHAPES)
        else:
            return
        known = memory()
        refusal.places += [known.resized[name]] if name in known.resized else []
        refusal.places += filter(None, (known.assigned.get(part) for part in reversed(name.split("."))))
        raise refusal

    def _new_form(self, name: str, signature: tuple[Any, ...], value: Any) -> Form:
        form = Form(signature, Field(name, INT), value if signature[0] == "fixed" else None)
        if signature[0] == "unknown":
            reason = (f"{name} holds something that cannot last between calls", "Keep numbers and arrays in it.")
            inner = memory().shown.get(id(value), value)
            form.value = inner if isinstance(inner, Unknown) else Unknown(*reason)
        elif signature[0] in ("array", "number"):
            form.constants = [node if node.op == "const" else None for node in _numbers(value)]
            form.numbers.kind = value.kind if signature[0] == "array" else node_in(value).kind
            form.native = is_native(value)
        return form

    def _note_numbers(self, form: Form, value: Any) -> None:
        found, before = _numbers(value), (form.numbers.kind, form.native, form.spoiled)
        if form.signature[0] == "number":
            form.numbers.kind = graph.widest((form.numbers.kind, found[0].kind))
            form.native = form.native if form.native is is_native(value) else None
        form.spoiled = form.spoiled or next((node for node in found if node.op == "unknown"), None)
        kept = [old if old is new else None for old, new in zip(form.constants, found, strict=True)]
        if kept != form.constants:
            # A covariance fills in a little at each pass. Waiting for the last of it would take many.
            form.losses += 1
            form.constants = kept if form.losses < 3 else [None] * len(kept)
            self.version += 1
        self.version += before != (form.numbers.kind, form.native, form.spoiled)
        form.numbers.count = form.constants.count(None)

    def _note_items(self, form: Form, value: Any, depth: int) -> None:
        contents, new = self._contents(value), not form.items and len(self._seen[form]) <= 1 and not form.losses
        form.losses = 1
        for key in {**form.items, **contents}:
            if key not in form.items:
                form.items[key] = Slot(Field(f"{form.numbers.name}.{key}_form", INT), from_start=new)
                if not new:
                    self._note(form.items[key], MISSING, depth)
            self._note(form.items[key], contents.get(key, MISSING), depth)

    def _contents(self, value: Any) -> dict[Any, Any]:
        """Without the settings that `__init__` only passed on."""
        settings = memory().defaults.get(id(value), {})
        return {key: item for key, item in contents_of(value).items() if item is not settings.get(key, MISSING)}

    def _note_sharing(self) -> None:
        known = memory()
        cells: dict[Spot, Any] = {}
        holders: defaultdict[int, list[Spot]] = defaultdict(list)
        owners: defaultdict[int, list[Form]] = defaultdict(list)
        locked = set()
        for form, values in self._seen.items():
            for value in values:
                if form.signature[0] == "array":
                    locked |= {form} if not value.cells.flags.writeable else set()
                    for index, cell in enumerate(value.cells.ravel().tolist()):
                        cells[form, index] = cell if len(values) == 1 else (form, index)
                        for leaf in known.leaves(cell):
                            locked |= {form} if leaf in known.locked else set()
                            for shared in (leaf, *known.overlaps.get(leaf, ((),))[0]):
                                holders[shared if shared == leaf else -shared].append((form, index))
                elif is_container(value) and form.signature[0] == "items":
                    for key in known.family(value):
                        owners[key].append(form)
        for key, forms in owners.items():
            # The forms of one attribute exclude each other.
            if key in known.foreign or len({form.numbers.name for form in forms}) > 1:
                locked.update(forms)
        for form in locked:
            self.version += not form.locked
            form.locked = True
        first: dict[Any, Spot] = {}
        same = {s: first.setdefault((self._same.get(s), cells.get(s)), s) for s in {**self._same, **cells}}
        pairs = {(spot, old) for spot, old in self._same.items() if same[spot] != same[old]}
        for cell, spots in holders.items():
            if cell > 0:
                pairs.update(itertools.combinations(spots, 2), itertools.product(spots, holders.get(-cell, ())))
        self.version += same != self._same or not pairs <= self._overlaps
        self._same = same
        self._overlaps |= pairs

    def note(self, instance: Any) -> None:
        """Widen the state to cover the object as a method has left it."""
        self._self = instance
        self._seen.clear()
        self._note_items(self._root, resolve(instance), 0)
        self._note_sharing()

    def rebuild(self, instance: Any) -> None:
        """Fill a blank object with loads from the state."""
        self._self, known = instance, memory()
        cells: dict[Spot, int] = {}
        fill(instance, self._items(self._root, cells))
        for pair in self._overlaps:
            for spot, other in (pair, pair[::-1]):
                if (cell := cells[self._same[spot]]) != cells[self._same[other]]:
                    names = f"{other[0].numbers.name} may share its memory with {spot[0].numbers.name}"
                    reason = (f"{names}, which is changed in place", "Assign a .copy() to one of them.")
                    known.overlaps.setdefault(cell, (set(), Node("unknown", INT, detail=reason)))
                    known.overlaps[cell][0].add(cells[self._same[other]])

    def _items(self, form: Form, cells: dict[Spot, int]) -> dict[Any, Any]:
        items = {}
        for key, slot in form.items.items():
            *others, items[key] = (self._value(alternative, cells) for alternative in slot.forms.values())
            for number, value in reversed(list(enumerate(others))):
                test = graph.equal(graph.load(slot.tag, 0, INT), graph.constant(number, INT))
                items[key] = Either(test, value, items[key])
        return items

    def _value(self, form: Form, cells: dict[Spot, int]) -> Any:
        known, (what, *details) = memory(), form.signature
        if what in ("array", "number"):
            places, kind = itertools.count(), form.numbers.kind
            values = [node or graph.load(form.numbers, next(places), kind) for node in form.constants]
            if what == "number":
                return scalar(graph.convert(values[0], kind), form.native)
            fresh = known.allocate(nodes([form.spoiled or node for node in values], (len(values),))).tolist()
            shared = [cells.setdefault(self._same[form, index], cell) for index, cell in enumerate(fresh)]
            known.locked.update(shared if form.locked else ())
            return Array(np.array(shared, np.int64).reshape(details[0]), kind)
        if what != "items":
            return (
                self._self
                if what == "self"
                else MethodType(details[0], self._self)
                if what == "method"
                else outside(form.value)
            )
        items = self._items(form, cells)
        if issubclass(details[0], tuple):
            return tuple.__new__(details[0], items.values())
        made = blank(details[0])
        fill(made, items)
        known.lasting[id(made)] = form.numbers.name
        if form.locked:
            known.foreign[id(made)] = made
        return made

    def shapes(self) -> dict[str, tuple[int, ...] | None]:
        def shape(slot: Slot) -> tuple[int, ...] | None:
            for (what, *details), form in slot.forms.items():
                if what in ("array", "number") or is_number(form.value):
                    return details[0] if what == "array" else ()
                if what == "items" and issubclass(details[0], list | tuple):
                    parts = set(map(shape, form.items.values()))
                    return (len(form.items), *part) if len(parts) == 1 and (part := parts.pop()) is not None else None
            return None

        return {name: shape(slot) for name, slot in self._root.items.items()}

    def stores(self, instance: Any) -> Stores:
        """What to write, to leave the object as it now is."""
        return self._store_items(self._root, instance)

    def _store_items(self, form: Form, value: Any) -> Stores:
        contents = self._contents(value)
        parts = (self._store(slot, _settled(contents.get(key, MISSING))) for key, slot in form.items.items())
        return {place: node for part in parts for place, node in part.items()}

    def _store(self, slot: Slot, value: Any) -> Stores:
        if isinstance(value, Either):
            yes, no = self._store(slot, value.yes), self._store(slot, value.no)
            return {at: graph.select(value.test, yes.get(at) or no[at], no.get(at) or yes[at]) for at in {**yes, **no}}
        form = slot.forms[self._signature(value)]
        stores = self._store_items(form, value) if form.signature[0] == "items" else {}
        if form.constants and not form.spoiled:
            varying = (node for node, known in zip(_numbers(value), form.constants, strict=True) if not known)
            stores = {(form.numbers, i): graph.convert(node, form.numbers.kind) for i, node in enumerate(varying)}
        if len(slot.forms) > 1:
            stores[slot.tag, 0] = graph.constant(list(slot.forms.values()).index(form), INT)
        return stores


def _numbers(value: Any) -> list[Node]:
    return list(map(memory().read, value.cells.ravel().tolist())) if isinstance(value, Array) else [node_in(value)]
