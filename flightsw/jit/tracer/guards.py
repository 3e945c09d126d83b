"""The condition under which a path runs, as a binary decision diagram over the tests that it has passed.

Equal conditions are the same object, so a path knows the outcome of a test that it has already made.
"""

from typing import Final

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import Node

# A deeper expression counts as one test. That forgets what its parts imply, and is never wrong.
_DEEPEST = 6


class Guard:
    """`yes` if `test` holds, else `no`. The newest test is on top."""

    __slots__ = ("no", "test", "yes")

    def __init__(self, test: Node, yes: "Guard | None" = None, no: "Guard | None" = None) -> None:
        self.test, self.yes, self.no = test, yes or self, no or self

    def __and__(self, other: "Guard") -> "Guard":
        return _choose(self, other, NEVER)

    def __or__(self, other: "Guard") -> "Guard":
        return _choose(self, ALWAYS, other)

    def __invert__(self) -> "Guard":
        return _choose(self, NEVER, ALWAYS)

    def given(self, test: Node) -> tuple["Guard", "Guard"]:
        return (self.yes, self.no) if self.test is test else (self, self)


ALWAYS: Final = Guard(graph.TRUE)
NEVER: Final = Guard(graph.FALSE)


def _branch(test: Node, yes: Guard, no: Guard) -> Guard:
    return yes if yes is no else graph.shared.setdefault((test, yes, no), Guard(test, yes, no))


def _newest(*guards: Guard) -> Node:
    return max((guard.test for guard in guards), key=lambda test: test.serial)


def _choose(guard: Guard, yes: Guard, no: Guard) -> Guard:
    if guard is ALWAYS or yes is no:
        return yes
    if guard is NEVER:
        return no
    key = (guard, yes, no)
    if key not in graph.shared:
        test = _newest(*key)
        graph.shared[key] = _branch(test, *map(_choose, guard.given(test), yes.given(test), no.given(test)))
    result: Guard = graph.shared[key]
    return result


def guard_of(node: Node, depth: int = 0) -> Guard:
    if node.op == "const":
        return ALWAYS if node.detail else NEVER
    key = ("guard", node)
    if key not in graph.shared:
        if node.op == "not":
            return ~guard_of(node.args[0], depth)
        if node.op in ("and", "or", "select") and depth < _DEEPEST:
            a, b, *c = (guard_of(arg, depth + 1) for arg in node.args)
            graph.shared[key] = _choose(a, b, c[0]) if c else a & b if node.op == "and" else a | b
        else:
            graph.shared[key] = _branch(node, ALWAYS, NEVER)
    result: Guard = graph.shared[key]
    return result


def node_of(guard: Guard, within: Guard = ALWAYS) -> Node:
    """A simple test that agrees with `guard` wherever `within` holds."""
    if guard is ALWAYS or guard is NEVER:
        return guard.test
    key = ("node", guard, within)
    if key not in graph.shared:
        test = _newest(guard, within)
        (yes, no), (within_yes, within_no) = guard.given(test), within.given(test)
        if within_yes is NEVER or within_no is NEVER:
            node = node_of(no, within_no) if within_yes is NEVER else node_of(yes, within_yes)
        elif yes is no:
            node = node_of(guard, within_yes | within_no)
        else:
            node = graph.select(test, node_of(yes, within_yes), node_of(no, within_no))
            guard_of(node)
        graph.shared[key] = node
    result: Node = graph.shared[key]
    return result
