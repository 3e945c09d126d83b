"""Random programs, with views, in-place updates, branches and state, agree with NumPy or are refused."""

import math
import random

import numpy as np
import pytest
from traced import Compiled

from flightsw.jit.tracer.refusal import Refusal

# By type: number, vector, 3 x 3, 6 x 6, test, index. Every formula is tame, so that rounding is not amplified.
NAMES = {"s": ["x", "y", "self.s"], "v": ["u", "v", "w", "self.a", "self.b"], "m": ["A", "B", "self.P"]}
NAMES |= {"M": ["M", "N", "self.M"], "t": ["flag", "self.flag"], "i": ["i", "self.i"]}
FORMULAS = {
    "s": "<v>[<i>]; <m>[1, <i>]; np.tanh(<v> @ <v>); float(<s>); math.sin(<s>); max(<s>, <s>); <v>.min(); <s> - <s>; "
    "np.linalg.norm(<v>) / 2; np.tanh(np.linalg.det(<m>)); <M>.mean(); <s> if <t> else <s>; <i> * 0.3; "
    "sum(np.cos(e) for e in <v>) / 3; 0.0; 1.0",
    "v": "<m>[0]; <m>[:, 2]; <m>[<i>]; <v>[::-1]; <M>[4, 1:4]; <m>.reshape(9)[::4]; np.asarray(<v>); <v>.copy(); "
    "<v> if <t> else <v>; <v>[[2, 0, 0]]; np.tanh(<m> @ <v>); np.cross(<v>, np.cos(<v>)); <v> - <s>; np.zeros(3); "
    "np.where(<v> > 0.1234, <v>, <s>); np.r_[<s>, <v>[:2]]; np.clip(<v>, -0.5, 0.5); helper(<v>, <v>, <t>); "
    "np.linalg.solve(np.tanh(<m>) + 4 * np.eye(3), <v>); np.array([<s>, 0, <s>])",
    "m": "<m>.T; <M>[:3, 3:]; <M>[::2, 1::2]; <m> if <t> else <m>; np.tanh(<m> @ <m>); np.outer(<v>, np.sin(<v>)); "
    "np.diag(<v>); <m> - <v>; np.eye(3); np.stack([<v>, <v>, <v>]); np.linalg.cholesky(np.tanh(<m>) + 4 * np.eye(3))",
    "M": "<M>.T; np.tanh(<M>) @ <M> / 4; <M> @ np.sin(<M>).T / 4; <M> if <t> else <M>; <M> - <M>; "
    "np.kron(np.eye(2), <m>); np.block([[<m>, np.eye(3)], [np.zeros((3, 3)), <m>]])",
    "t": "<s> > 0.1234; <s> < <s> + 0.0567; <t> and <t>; <t> or <t>; not <t>; -0.4321 < <s> < 0.4321; <i> == 1; "
    "np.any(<v> > 0.9876); io.u[0] > 0; io.u[1] > 0",
    "i": "0; 2; (<i> + 1) % 3; <i> if <t> else <i>; int(np.argmax(<v> + np.array([0.0123, 0.0345, 0.0567])))",
}
UPDATES = (
    "<v>[<i>] = <s>; <v>[:] = <v>; <m>[1:] = <m>[:2]; <m>[:, <i>] -= <v>; <M>[3:, :3] = <m>; <v>[1:] *= 0.5; "
    "np.fill_diagonal(<m>, <s>); w[w > 0.4321] = <s>; u, v = v, u; self.a += <v>; A *= np.cos(<s>); self.M -= <M> / 2"
)
CONTAINERS = (
    "self.d[<i>] = <s>; self.d.pop(<i>, None); x = sum(self.d.values()); y = self.d.get(<i>, <s>); self.d.clear(); "
    "i = len(self.d) % 3; flag = 2 in self.d; x = sum(k * e for k, e in self.d.items()); self.d.update({0: <s>}); "
    "self.l.append(u * <s>)@ self.l = self.l[-2:]; self.l.insert(0, v + 1)@ del self.l[3:]; self.l.clear(); "
    "w = self.l.pop() + 0 if self.l else w; v = sum(self.l, v * 1); self.l.reverse(); y = len(self.l); "
    "u = np.mean([e * 2 for e in self.l], axis=0) if self.l else u; w = self.l[-1] * 1 if len(self.l) > 1 else w"
)
HEAD = """
def helper(a, b, test):
    if test:
        a[0] = 0.25
        return a
    return b * 0.5

class Program:
    def start(self, io):
        self.s, self.flag, self.i, self.d, self.l = 0.5, False, 1, {}, []
        self.a, self.b, self.P, self.M = np.zeros(3), np.ones(3), np.eye(3), np.eye(6)

    def body(self, io, u, v, w, A, B, M, N):
        x, y, flag, i = u[0], float(v[1]), u[2] > 0, 0
"""
TAIL = """
        return np.concatenate([[x, y, flag, i], u, v, w, A, B, M, N], axis=None)

    def step(self, io):
        given = [io.u.copy(), io.M[0, :3].copy(), -io.u, io.M[3:, 3:] + 0, io.M[:3, 3:] * 2, io.M.copy(), io.M.T.copy()]
        io.out[:] = self.body(io, *given)
        io.kept[:] = np.concatenate([*given, self.a, self.b, self.P, self.M, [self.s, self.flag, self.i]], axis=None)
"""


def expand(text, rng, depth):
    while (at := next((at for at in range(len(text)) if text[at : at + 3 : 2] == "<>"), None)) is not None:
        kind = text[at + 1]
        options = FORMULAS[kind].split("; ") if depth and rng.random() < 0.7 else NAMES[kind]
        text = f"{text[:at]}({expand(rng.choice(options), rng, depth - 1)}){text[at + 3 :]}"
    return text


def statements(rng, count, depth, looping=False):
    for _ in range(count):
        roll, kind = rng.random(), rng.choice("svvvmmMti")
        if roll < 0.25 and depth:
            loop = roll < 0.06
            for head in ["for _ in range(2):"] if loop else ["if <t>:", *rng.choice([[], ["else:"], ["elif <t>:"]])]:
                yield expand(head, rng, 2)
                yield from ("    " + line for line in statements(rng, rng.randint(1, 3), depth - 1, looping or loop))
        elif roll < 0.3:
            leave = rng.choice(["break", "continue"] if looping else ["return 0.0"])
            yield expand(f"if <t>: {leave}", rng, 2)
        elif roll < 0.6:
            yield expand(rng.choice(UPDATES.split("; ")), rng, 1)
        else:
            name = rng.choice(NAMES[kind])
            copied = name.startswith("self") and kind in "vmM" and rng.random() < 0.8
            yield expand(f"{name} = <{kind}>{'.copy()' * copied}", rng, 2)


def container_statements(rng):
    for line in rng.sample(CONTAINERS.split("; "), 5):
        yield expand(rng.choice(["", "if <t>: "]) + line.replace("@", ";"), rng, 1)


def agrees_unless_refused(seed, containers):
    rng = random.Random(seed)
    source = HEAD + "\n".join(
        " " * 8 + s for s in (container_statements(rng) if containers else statements(rng, 10, 2))
    )
    source += TAIL
    names = {"np": np, "math": math}
    exec(source, names)
    kind = names["Program"]
    try:
        compiled = Compiled(kind, [kind.start, kind.step], u=(3,), M=(6, 6), out=(103,), kept=(153,))
    except Refusal as refusal:
        assert "may share its memory" in refusal.problem, source
        return False
    numbers = np.random.default_rng(seed)
    for call in range(24):
        if call % 6 == 0:
            compiled.run(0)
        try:
            assert compiled.run(1, u=numbers.normal(size=3), M=numbers.normal(size=(6, 6)))
            compiled.assert_same(1e-9)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {error}\n{source}") from None
    return True


@pytest.mark.parametrize("containers", [False, True])
@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 1000), marks=pytest.mark.slow)])
def test_random_programs_agree_with_numpy(seeds, containers):
    assert sum(agrees_unless_refused(seed, containers) for seed in seeds) > 0.7 * len(seeds)
