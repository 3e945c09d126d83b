"""The two-stage kernel against full filters on one model, each timed inside a compiled loop.

`dense` is the conventional filter on all n + r states, and `dense-root` the same in square-root form.
`block` is the conventional filter written by someone who skips the model's zero and identity blocks.
"""

import math
import time

import numpy as np
from scipy.stats import ortho_group

from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import inner, matrix_product, matrix_vector, store
from flightsw.kernels.square_root import potter_update, time_update
from flightsw.kernels.two_stage import (
    two_stage_layout,
    two_stage_output,
    two_stage_predict,
    two_stage_start,
    two_stage_update,
)
from flightsw.records import filled, record

# States, parameters, rows, and steps from one set of rows to the next: the telescope, and 3 and 10 aligned sensors.
SIZES = {"2+3": (2, 3, 1, 1), "6+9": (6, 9, 6, 10), "6+30": (6, 30, 20, 10)}
STEPS = 1000
ROUNDS = 50


def make_model(size):
    """Only the telescope's parameters move and force the states. Elsewhere each row sees three of them."""
    n, r, count, every = SIZES[size]
    rng, moving = np.random.default_rng(0), size == "2+3"
    a = 0.99 * ortho_group.rvs(n, random_state=rng)
    b, d = (rng.normal(size=(n, r)), ortho_group.rvs(r, random_state=rng)) if moving else (np.zeros((n, r)), np.eye(r))
    rows = np.zeros((count, n + r))
    for k, row in enumerate(rows):
        row[: n // 2] = rng.normal(size=n // 2)
        row[n + 3 * (k // 2) :][:3] = 0.0 if moving else rng.normal(size=3)
    noise_root = 0.1 * np.tril(rng.normal(size=(n + r, n)))
    noise_root[n:] = 0.0
    return filled(
        A=a,
        B=b,
        D=d,
        whole=np.block([[a, b], [np.zeros((r, n)), d]]),
        noise_root=noise_root,
        state_noise_root=noise_root[:n],
        noise=noise_root @ noise_root.T,
        rows=rows,
        measured=rng.normal(size=count),
        every=every,
        moving=moving,
    )


@kernel
def _two_stage_predict(model, memory):
    if model.moving:
        two_stage_predict(memory, model.A, model.B, model.D, model.state_noise_root)
    else:
        two_stage_predict(memory, model.A, None, None, model.state_noise_root)


@kernel
def _two_stage_update(memory, row, measured):
    n = shape(memory.x)[0]
    two_stage_update(memory, row[:n], row[n:], measured, 1.0, math.inf)


@kernel
def _root_predict(model, memory):
    matrix_vector(memory.moved, model.whole, memory.x)
    store(memory.x, memory.moved)
    time_update(memory.P, model.whole, model.noise_root, memory.wide)


@kernel
def _root_update(memory, row, measured):
    potter_update(memory.x, memory.P, row, measured - inner(memory.x, row), 1.0, memory.work)


@kernel
def _dense_predict(model, memory):
    matrix_vector(memory.moved, model.whole, memory.x)
    store(memory.x, memory.moved)
    matrix_product(memory.product, model.whole, memory.P)
    for i in range(shape(memory.x)[0]):
        for j in range(i + 1):
            memory.P[i, j] = memory.P[j, i] = inner(memory.product[i], model.whole[j]) + model.noise[i, j]


@kernel
def _covariance_update(memory, row, measured):
    """With P row in `moved`."""
    size, spread = shape(memory.x)[0], memory.moved
    inverse, innovation = 1.0 / (inner(spread, row) + 1.0), measured - inner(memory.x, row)
    for i in range(size):
        gain = spread[i] * inverse
        memory.x[i] += gain * innovation
        for j in range(i + 1):
            memory.P[i, j] = memory.P[j, i] = memory.P[i, j] - gain * spread[j]


@kernel
def _dense_update(memory, row, measured):
    matrix_vector(memory.moved, memory.P, row)
    _covariance_update(memory, row, measured)


@kernel
def _block_rows(model, matrix, result):
    """result = whole matrix, but for the parameters' rows where those stay as they are."""
    n, r = shape(model.B)
    for i in range(n + r if model.moving else n):
        result[i] = 0.0
        for k in range(0 if i < n else n, n + r if model.moving else n):
            for j in range(shape(matrix)[1]):
                result[i, j] += model.whole[i, k] * matrix[k, j]


@kernel
def _block_predict(model, memory):
    n, r = shape(model.B)
    moved, stop = (n + r, n + r) if model.moving else (n, n)
    for i in range(moved):
        memory.moved[i] = inner(memory.x[:stop], model.whole[i])
    store(memory.x[:moved], memory.moved)
    _block_rows(model, memory.P, memory.product)
    for i in range(moved):
        for j in range(i, moved):
            total = model.noise[i, j]
            for k in range(0 if j < n else n, stop):
                total += memory.product[i, k] * model.whole[j, k]
            memory.P[i, j] = memory.P[j, i] = total
        for j in range(moved, n + r):
            memory.P[i, j] = memory.P[j, i] = memory.product[i, j]


@kernel
def _block_update(memory, row, measured):
    memory.moved[:] = 0.0
    for k in range(shape(memory.x)[0]):
        if row[k] != 0.0:
            for j in range(shape(memory.x)[0]):
                memory.moved[j] += row[k] * memory.P[k, j]
    _covariance_update(memory, row, measured)


def _loop(predict, update):
    @entry
    def run(models, memories, steps):
        model, memory, waited = models[0], memories[0], 0
        for _ in range(steps):
            predict(model, memory)
            waited += 1
            if waited == model.every:
                waited = 0
                for k in range(shape(model.rows)[0]):
                    update(memory, model.rows[k], model.measured[k])

    return run


FILTERS = {
    "two-stage": _loop(_two_stage_predict, _two_stage_update),
    "dense": _loop(_dense_predict, _dense_update),
    "dense-root": _loop(_root_predict, _root_update),
    "block": _loop(_block_predict, _block_update),
}


class Case:
    """One filter at one size, compiled, and `STEPS` steps on from a unit prior."""

    def __init__(self, name, size):
        n, r, *_ = SIZES[size]
        self._name, self._model, self._size = name, make_model(size), n + r
        if name == "two-stage":
            self._memory = np.zeros(1, two_stage_layout(n, r))
            two_stage_start(self._memory[0], np.ones(n), np.ones(r))
        else:
            vector, square = ("f8", n + r), ("f8", n + r, n + r)
            scratch = {"moved": vector, "product": square, "wide": ("f8", n + r, 2 * n + r), "work": ("f8", 2, n + r)}
            self._memory = np.zeros(1, record(x=vector, P=square, **scratch))
            self._memory["P"] = np.eye(n + r)
        self.run()

    def run(self):
        FILTERS[self._name](self._model, self._memory, STEPS)

    def result(self):
        """The estimate and its covariance."""
        memory = self._memory[0]
        if self._name != "two-stage":
            return memory.x, memory.P @ memory.P.T if self._name == "dense-root" else memory.P
        estimate, covariance = np.zeros(self._size), np.zeros((self._size, self._size))
        two_stage_output(memory, estimate, covariance)
        return estimate, covariance


def main():
    print(f"Median CPU time a step over {ROUNDS} interleaved rounds, and the median ratio to two-stage")
    print(f"{'size':<6}" + "".join(f"{name:>22}" for name in FILTERS))
    for size in SIZES:
        cases, times = [Case(name, size) for name in FILTERS], np.zeros((ROUNDS, len(FILTERS)))
        for row in times:
            for k, case in enumerate(cases):
                began = time.thread_time()
                case.run()
                row[k] = (time.thread_time() - began) / STEPS
        cells = zip(np.median(times, axis=0), np.median(times / times[:, :1], axis=0), strict=True)
        print(f"{size:<6}" + "".join(f"{seconds * 1e6:>11.3f} us {ratio:>6.2f}x" for seconds, ratio in cells))


if __name__ == "__main__":
    main()
