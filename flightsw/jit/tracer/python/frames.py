"""Runs one call of a function along all of its paths.

The path that is furthest behind always moves next, so paths meet where their branches end, and are merged there.
"""

import dis
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import CodeType, FunctionType
from typing import Any, Final

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import Node
from flightsw.jit.tracer.guards import NEVER, Guard, guard_of
from flightsw.jit.tracer.memory import MISSING, PathEnded, Split, World, memory
from flightsw.jit.tracer.merging import Merge
from flightsw.jit.tracer.refusal import FIXED_SHAPES, Refusal
from flightsw.jit.tracer.values import outside, resolve

INSTRUCTIONS: dict[str, Callable[["Frame", "Path", dis.Instruction], None]] = {}
RETURNED: Final = 1 << 30
_MOST_STEPS = 2_000_000
_DEEPEST_CALL = 60
_BOUNDED_LOOP = "Write `for _ in range(N):` with a fixed N, and leave it with `if ...: break`."
_UNRAISED = {"FloatingPointError", "RuntimeWarning"}


class Listing:
    """A code object's instructions, numbered from 0."""

    def __init__(self, code: CodeType) -> None:
        bytecode: Any = dis.Bytecode(code)
        self.instructions: list[dis.Instruction] = list(bytecode)
        self.number = {step.offset: at for at, step in enumerate(self.instructions)}
        self.handlers = {
            at: entry
            for entry in bytecode.exception_entries
            for at, step in enumerate(self.instructions)
            if entry.start <= step.offset < entry.end
        }
        self.catches = any(step.opname in ("CHECK_EXC_MATCH", "POP_EXCEPT") for step in self.instructions)
        cold = min((self.number[entry.target] for entry in self.handlers.values()), default=RETURNED)
        self.loop_ends: dict[int, int] = {}
        for at, step in enumerate(self.instructions):
            # A handler may lie after the last return, and jump back to where its `try` ends.
            if "BACKWARD" in step.opname and not (at > cold and self._out_of_line(at, self.number[step.argval])):
                self.loop_ends[self.number[step.argval]] = at
        for start in self.loop_ends:
            for other, end in sorted(self.loop_ends.items()):
                if start < other <= self.loop_ends[start] < end:
                    self.loop_ends[start] = end

    def _out_of_line(self, at: int, target: int) -> bool:
        return self.instructions[at - 1].opname == "POP_EXCEPT" and self.instructions[target].opname != "FOR_ITER"

    def is_for(self, start: int) -> bool:
        return next(s.opname for s in self.instructions[start:] if s.opname != "EXTENDED_ARG") == "FOR_ITER"


listing_of = functools.lru_cache(maxsize=1024)(Listing)


@dataclass
class Path:
    at: int
    stack: list[Any]
    names: dict[str, Any]
    world: World
    rank: float = 0
    """When it moves: `at`, or just after the end of a loop that it is about to go round again."""

    def pop(self, count: int) -> list[Any]:
        taken = self.stack[len(self.stack) - count :]
        del self.stack[len(self.stack) - count :]
        return taken


class Yielded(BaseException):
    pass


def _arguments(function: FunctionType, args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    code = function.__code__
    if not options and len(args) == code.co_argcount and not code.co_kwonlyargcount and not code.co_flags & 0x0C:
        return dict(zip(code.co_varnames, args, strict=False))
    bare = FunctionType(code, {}, None, outside(function.__defaults__), function.__closure__)
    bare.__kwdefaults__ = outside(function.__kwdefaults__)
    try:
        bound = inspect.signature(bare).bind(*args, **options)
    except TypeError as error:
        raise TypeError(f"{function.__name__}(): {error}") from None
    bound.apply_defaults()
    if code.co_flags & inspect.CO_VARKEYWORDS:
        memory().born(list(bound.arguments.values())[-1])
    return dict(bound.arguments)


class Frame:
    depth = 0

    def __init__(self, function: FunctionType, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        self.function, self.listing = function, listing_of(function.__code__)
        self._waiting: list[Path] = []
        self._escaped: list[tuple[World, BaseException]] = []
        self._rounds: dict[int, tuple[Guard, int]] = {}
        """For each loop in progress, by its end: the paths that began its last turn, and how often some have left."""
        self._path = Path(0, [], _arguments(function, args, options), memory().world)
        if self.listing.catches and (unraised := _UNRAISED.intersection(function.__code__.co_names)):
            raise Refusal(f"compiled code never raises {unraised.pop()}", "Test the result with np.isfinite.")

    def fork(self, path: Path, test: Node, target: int) -> None:
        """Where `test` holds, go to instruction `target`."""
        known = memory()
        outcome = known.known(test)
        if outcome is None:
            world = known.snapshot()
            world.guard &= guard_of(test)
            other = replace(path, stack=list(path.stack), names=dict(path.names), world=world)
            self.jump(other, target)
            self._waiting.append(other)
            known.world.guard &= ~guard_of(test)
        elif outcome:
            self.jump(path, target)

    def jump(self, path: Path, target: int) -> None:
        path.rank = self.listing.loop_ends.get(target, target - 1) + 0.5 if target < path.at else target
        path.at = target

    def _next(self, path: Path | None) -> Path:
        """The path that is furthest behind, merged with all that have reached the same place."""
        known, waiting = memory(), self._waiting
        if path:
            if all(other.rank > path.rank for other in waiting):
                return path
            path.world = known.snapshot()
            waiting.append(path)
        if not waiting:
            raise PathEnded
        first = min(waiting, key=lambda other: (other.rank, other.at))
        *others, path = (other for other in waiting if (other.rank, other.at) == (first.rank, first.at))
        self._waiting = [other for other in waiting if (other.rank, other.at) != (first.rank, first.at)]
        known.enter(path.world)
        for other in reversed(others):
            merge = Merge(other.world, known.snapshot())
            path.stack = [merge.values(a, b) for a, b in zip(other.stack, path.stack, strict=True)]
            names = {**other.names, **path.names}
            path.names = {n: merge.values(other.names.get(n, MISSING), path.names.get(n, MISSING)) for n in names}
        return path

    def _go_round(self, path: Path) -> Path:
        """Start the next turn of a loop, on every path that has finished this one."""
        known, end = memory(), int(path.rank)
        going = [path, *(other for other in self._waiting if other.rank == path.rank)]
        guard = functools.reduce(operator.or_, (other.world.guard for other in going[1:]), known.world.guard)
        before, losses = self._rounds.get(end, (guard, 0))
        losses += before & ~known.ended & ~guard is not NEVER
        # One loss proves nothing: on the last turn, only the paths that `continue` come back to the test.
        if losses > 1 and not self.listing.is_for(path.at):
            raise Refusal("this `while` depends on the data, so its time has no bound", _BOUNDED_LOOP)
        self._rounds = {other: seen for other, seen in self._rounds.items() if other > end}
        self._rounds[end] = (guard, losses)
        for other in going:
            other.rank = other.at
        return self._next(path)

    def _step(self, path: Path) -> bool:
        """Run one instruction. False if the path does not survive it."""
        known, at, stack = memory(), path.at, list(path.stack)
        step, handler = self.listing.instructions[at], self.listing.handlers.get(at)
        effects, raised, known.met_absence = known.effects, len(known.raised), False
        catching = bool(handler) and self.listing.catches
        known.handlers += catching
        path.at = path.rank = at + 1
        try:
            if step.opname not in INSTRUCTIONS:
                raise Refusal(f"this kind of statement ({step.opname}) cannot be compiled", "Write it another way.")
            INSTRUCTIONS[step.opname](self, path, step)
        except Split as split:
            if known.effects != effects:
                raise Refusal(
                    "the data decide too much within this one call", "Write it as a loop with `if`."
                ) from None
            path.at, path.rank, path.stack = at, at, stack
            self.fork(path, split.test, at)
            # Ahead of its twin, or the two would be merged at once.
            path.rank = at - 0.25
            self._waiting[-1].rank = at - 0.25 + 0.2 / (1 + known.steps)
        except PathEnded:
            return False
        except Exception as error:
            # Using a None that only some paths hold is a fault in flight, if it is one at all.
            if not known.met_absence or known.handlers:
                raise
            known.raised.append((known.snapshot(), error))
            return False
        finally:
            known.handlers -= catching
            if len(known.raised) > raised:
                self._unwind(path, stack, at, raised)
        return True

    def _unwind(self, path: Path, stack: list[Any], at: int, first: int) -> None:
        known, handler = memory(), self.listing.handlers.get(at)
        for world, error in known.raised[first:]:
            vars(error).setdefault("places", []).append(self.place(at))
            known.ended |= world.guard
            if handler:
                target = self.listing.number[handler.target]
                kept = [*stack[: handler.depth], *[None] * handler.lasti, error]
                self._waiting.append(Path(target, kept, dict(path.names), world, target))
            else:
                self._escaped.append((world, error))
        del known.raised[first:]

    def place(self, at: int) -> tuple[str, int]:
        code, steps = self.function.__code__, self.listing.instructions
        lines = (step.positions and step.positions.lineno for step in map(steps.__getitem__, range(at, -1, -1)))
        return code.co_filename, next(filter(None, lines), code.co_firstlineno)

    def run(self) -> Any:
        """Until the function returns, or raises Yielded."""
        known, path, at = memory(), self._path, 0
        Frame.depth += 1
        try:
            if Frame.depth > _DEEPEST_CALL:
                raise Refusal("this recursion has no bound that is known beforehand", _BOUNDED_LOOP)
            while path.at != RETURNED:
                known.steps += 1
                if known.steps > _MOST_STEPS:
                    raise Refusal("this loop is too long to compile", "Every loop is unrolled: shorten it.")
                if path.rank > path.at:
                    path = self._go_round(path)
                at, self._path = path.at, path
                alive = self._step(path)
                if self._waiting or not alive:
                    path = self._next(path if alive else None)
            return path.stack[0]
        except Yielded:
            if self._waiting:
                refusal = Refusal("how many items this gives depends on the data", FIXED_SHAPES)
                refusal.places.append(self.place(at))
                raise refusal from None
            raise
        except Exception as error:
            refusal = error if isinstance(error, Refusal) else Refusal(_in_words(error))
            refusal.places.append(self.place(at))
            raise refusal from (error.__cause__ if refusal is error else error)
        finally:
            Frame.depth -= 1
            known.raised += self._escaped
            self._escaped = []

    def generate(self) -> Iterator[Any]:
        while True:
            try:
                self.run()
                return
            except Yielded as yielded:
                yield yielded.args[0]


def _in_words(error: Exception) -> str:
    text = str(error).strip().replace("'Array'", "'ndarray'").replace("'Scalar'", "'float'")
    return text if type(error) is ValueError else f"{type(error).__name__}: {text}"


def interpret(function: FunctionType, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    # A comprehension over one of several lists runs once for each.
    frame = Frame(function, tuple(map(resolve, args)) if ".0" in function.__code__.co_varnames else args, options)
    return Cursor(frame.generate()) if function.__code__.co_flags & inspect.CO_GENERATOR else frame.run()


class Cursor:
    """An iterator. It has one position, so each item must be taken on a path that took the one before."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items, self._guard = items, memory().world.guard

    def __iter__(self) -> "Cursor":
        return self

    def __next__(self) -> Any:
        known = memory()
        if known.world.guard is not self._guard and known.world.guard & ~self._guard is not NEVER:
            raise Refusal("how far this iterator has got depends on the data", "Make a list of it first.")
        self._guard = known.world.guard
        known.effects += 1
        return next(self._items)


def raise_now(error: BaseException) -> None:
    memory().raise_if(graph.TRUE, error)
