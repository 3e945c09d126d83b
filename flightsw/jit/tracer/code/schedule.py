"""The order in which a program's nodes are worked out, and which of them can be jumped over."""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, Node

Tests: TypeAlias = frozenset[tuple[Node, bool]]
"""Each of these nodes has that outcome."""

FREE: Final = ("const", "load", "element")
"""These are not worked out in turn, but fetched wherever they are used."""
LOOPS: Final = ("product", "repeat")
_NO_TESTS: Final[Tests] = frozenset()
# In additions. A jump over less than this costs more than it saves.
_WORTH_A_JUMP = 60
_COSTS = {**dict.fromkeys(graph.LIBM, 20), **dict.fromkeys(LOOPS, _WORTH_A_JUMP), "truediv": 4, "sqrt": 4}


@dataclass
class Run:
    """Nodes that are needed only if the tests hold. A `store` node writes its argument to its `detail`."""

    tests: Tests
    nodes: list[Node]


def _tests(node: Node, outcome: bool) -> Tests:
    if node.op == "not":
        return _tests(node.args[0], not outcome)
    if node.op == ("and" if outcome else "or"):
        return _tests(node.args[0], outcome) | _tests(node.args[1], outcome)
    return frozenset([(node, outcome)])


def _needs(order: list[Node], roots: list[Node]) -> dict[Node, Tests]:
    """The tests that hold wherever each node's value is used, of those that come before it."""
    needs = dict.fromkeys(roots, _NO_TESTS)
    for node in reversed(order):
        tests = needs[node] = frozenset(test for test in needs[node] if test[0].serial < node.serial)
        for place, arg in enumerate(node.args):
            # A test must hold its true value wherever it is itself used to jump.
            used = tests | _tests(node.args[0], place == 1) if node.op == "select" and place else tests
            needs[arg] = needs[arg] & used if arg in needs else used
    return needs


def _runs(order: list[Node], needs: dict[Node, Tests]) -> list[Run]:
    """A short stretch joins its neighbours, and then runs whenever either would."""
    runs = [Run(tests, list(group)) for tests, group in itertools.groupby(order, needs.__getitem__)]
    costs: defaultdict[Tests, int] = defaultdict(int)
    for node in order:
        costs[needs[node]] += _COSTS.get(node.op, 1)
    worthy = {test for tests, cost in costs.items() if cost >= _WORTH_A_JUMP for test in tests}
    joined = [Run(_NO_TESTS, [])]
    for tests, group in itertools.groupby(runs, lambda run: run.tests & worthy):
        nodes = [node for run in group for node in run.nodes]
        if sum(_COSTS.get(node.op, 1) for node in nodes) < _WORTH_A_JUMP:
            tests = tests & joined[-1].tests if joined[-1].tests <= tests else _NO_TESTS
        if tests != joined[-1].tests:
            joined.append(Run(tests, []))
        joined[-1].nodes += nodes
    return [*joined, Run(_NO_TESTS, [])] if joined[-1].tests else joined


def _depth_first(nodes: list[Node], outputs: set[Node]) -> list[Node]:
    """Each result is finished before the next is begun, so that few values are waiting at once."""
    left, order = set(nodes), []
    for root in nodes:
        waiting = [(root, False)] if root in outputs else []
        while waiting:
            node, ready = waiting.pop()
            if ready:
                order.append(node)
            elif node in left:
                left.remove(node)
                waiting += [(node, True), *((_source(arg), False) for arg in reversed(node.args))]
    return order


def _source(node: Node) -> Node:
    return node.args[0] if node.op == "element" else node


def schedule(stores: dict[tuple[Any, int], Node]) -> list[Run]:
    # A number that is only moved must be read before its place is written.
    stores = {at: Node("seed", node.kind, (node,)) if node.op == "load" else node for at, node in stores.items()}
    reached = graph.reachable(stores.values())
    runs = _runs([node for node in reached if node.op not in FREE], _needs(reached, list(stores.values())))
    uses = Counter(itertools.chain(stores.values(), *(node.args for node in reached)))
    # `if test: x = new` stores within the branch, and needs no select.
    branches = {run.tests: number for number, run in enumerate(runs) if run.tests}
    conditional: dict[Node, tuple[int, Node]] = {}
    for at, node in stores.items():
        for arm in (1, 2) if node.op == "select" and uses[node] == 1 and node.kind != BOOL else ():
            old, branch = node.args[3 - arm], branches.get(_tests(node.args[0], arm == 1))
            if old.op == "load" and old.detail == at and branch is not None and node.args[arm].op != "load":
                conditional[node] = (branch, node.args[arm])
    home = {node: number for number, run in enumerate(runs) for node in run.nodes}
    outputs = {*stores.values(), *(new for _, new in conditional.values()), *(t for run in runs for t, _ in run.tests)}
    outputs |= {arg for node in home for arg in node.args if home.get(arg) != home[node]}
    outputs = {_source(node) for node in outputs} | {node for node in home if node.op in ("put", *LOOPS)}
    done: dict[Node, tuple[int, int]] = {}
    last_read: dict[Any, tuple[int, int]] = {}
    for number, run in enumerate(runs):
        run.nodes = _depth_first(run.nodes, outputs)
        last_read.update({test.detail: (number, -1) for test, _ in run.tests if test.op == "load"})
        for index, node in enumerate(run.nodes):
            done[node] = (number, index)
            read = node.args if node not in conditional else node.args[:1]
            last_read.update({arg.detail: done[node] for arg in read if arg.op == "load"})
    placed: defaultdict[tuple[int, int], list[Node]] = defaultdict(list)
    dropped = set()
    for at, node in stores.items():
        branch, new = conditional.get(node, (-1, node))
        when = max(done.get(_source(new), (0, -1)), last_read.get(at, (0, -1)), (branch, -1))
        if when[0] == branch:
            dropped.add(node)
        else:
            new, when = node, max(done.get(_source(node), (0, -1)), when)
            while runs[when[0]].tests:
                when = (when[0] + 1, -1)
        placed[when].append(Node("store", new.kind, (new,), at))
    for number, run in enumerate(runs):
        after = ([node] * (node not in dropped) + placed[number, index] for index, node in enumerate(run.nodes))
        run.nodes = [*placed[number, -1], *itertools.chain(*after)]
    return [run for run in runs if run.nodes]
