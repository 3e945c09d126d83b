"""Each supported function gives what NumPy, SciPy or `math` gives."""

import collections
import functools
import itertools
import math
import re
import statistics

import numpy as np
import pytest
import scipy.linalg as sl
from helpers import ROOT
from numpy.linalg import cholesky, det, eigh, inv, norm, pinv, qr, solve, svd
from scipy.spatial.transform import Rotation
from traced import agrees

from flightsw.jit.tracer.differences import jacobian
from flightsw.jit.tracer.library.elementwise import UFUNCS
from flightsw.jit.tracer.library.table import TRACED

TABLE = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]])
CASES = {
    "slices": lambda A, w: (A[::-1, 1], A[..., None], w[1:5:2], A[[0, 2], [1, 1]], A[np.ix_([0, 2], [1, 2])], A.T[0]),
    "constant masks": lambda A: (A[TABLE > 4], A[np.triu_indices(3)], A[np.diag_indices_from(TABLE)], A.shape, A.size),
    "stackers": lambda u, A: (np.block([[A, u[:, None]], [-u, 0]]), np.r_[u, 1, 0:2], np.c_[A, u], np.stack([u, u], 1)),
    "more stackers": lambda u, A: (np.vstack((A, u)), np.hstack([u, 2]), np.column_stack([u, A]), np.insert(u, 1, 7)),
    "diagonals": lambda u, A: (np.diag(u, 1), np.diag(A), np.triu(A), np.tril(A, -1), sl.block_diag(A, A, u, 2.0)),
    "rearranging": lambda w, A: (
        np.roll(w, 2),
        np.tile(w, 2),
        np.flip(A),
        np.delete(w, 2),
        np.pad(w, 1),
        A.flatten("F"),
    ),
    "splitting": lambda w: (*np.split(w, 2), w.reshape(2, -1).T.ravel(), np.repeat(w, 2), np.atleast_2d(w)),
    "filling": lambda x, u: (np.full(3, x), np.zeros_like(u), np.full_like(u, x), np.array(u, ndmin=2), np.eye(2) * x),
    "products": lambda u, v, A: (
        np.cross(u, v),
        np.outer(u, v),
        np.kron(A, A),
        u.dot(A),
        np.vdot(A, A),
        np.cross(A, u),
    ),
    "einsum": lambda u, A, B: (np.einsum("i,ij,jk->k", u, A, B), np.einsum("ii", A), np.einsum("ij->ji", A), A.trace()),
    "stacked products": lambda A, u: (np.stack([A, A.T]) @ u, np.tensordot(A, A), np.linalg.multi_dot([A, A, u])),
    "looped products": lambda M, N: (M @ M.T, N.T @ N, N @ N.T, N[:6, :6] @ np.triu(M) @ M, N[:, :3] @ N[:3, ::2]),
    "sums": lambda A: (A.sum(), A.sum(0), A.prod(1), A.mean(1, keepdims=True), A.var(ddof=1), A.std(0), A.cumsum(1)),
    "extremes": lambda A, u: (A.max(), A.min(0), A.argmax(1), np.argmin(u), np.ptp(u), max(u), min(*u, 0), abs(u[0])),
    "sorting": lambda w, A: (np.sort(w), np.argsort(w), np.sort(A, 0), np.median(w), np.diff(w), np.polyval(w, w[0])),
    "weights": lambda A, u: (np.average(A, 0, abs(u)), np.average(u, weights=u * u), np.interp(u, [-1, 0, 1], A[0])),
    "tests": lambda u, v: ((u > v).any(), np.all(u < 1), (u > 0).sum(), np.allclose(u, v, 2), np.array_equal(u, u)),
    "choices": lambda u, v: (np.where(u > 0, v, 1), np.clip(u, -0.3, v), u.clip(min=0), np.nan_to_num(np.log(u))),
    "rounding": lambda u, x: (np.round(u, 2), (u * 5).astype(int), int(x * 7), round(x * 3), math.floor(x), np.sinc(u)),
    "integers": lambda x, y: (int(x * 9) // 4, int(x * 9) % -4, int(y * 9) ** 2, int(x * 9) << 2, -int(y * 9) & 5),
    "booleans": lambda x, y: ((x > 0) + (y > 0), (float(x) > 0) + (float(y) > 0), ~(x > 0), (x > 0) * 2.5, not x > y),
    "powers": lambda u, x: (u**2, u**-3, abs(u) ** 0.5, abs(x) ** 1.5, 2**u, float(x) ** 3, u // 0.3, u % 0.3),
    "math": lambda x, y: (math.sqrt(x + 1), math.atan2(x, y), math.acos(y), math.hypot(x, y, 1), math.log(y + 2, 3)),
    "more math": lambda x, u: (math.erf(x), math.degrees(x), math.fsum(u), math.isclose(x, 1, abs_tol=1), math.exp(x)),
    "norms": lambda u, A: (norm(u), norm(A), norm(A, axis=1), norm(u, 1), norm(u, np.inf), norm(A, 1), norm(u, 3)),
    "solving": lambda M, w, A: (solve(M, w), inv(A), det(M), solve(A, M[:3]), np.linalg.slogdet(M), inv(np.diag(w))),
    "pivoting": lambda u: (inv(np.array([[0, u[0]], [u[1], u[2]]])), det(np.array([[0, u[0]], [0, u[1]]]))),
    "cholesky": lambda M: (cholesky(M @ M.T), sl.cholesky(M @ M.T), cholesky(M[:2, :2] + np.eye(2))),
    "triangles": lambda A, u: (sl.solve_triangular(A, u, "T"), sl.cho_solve(sl.cho_factor(A @ A.T + np.eye(3)), u)),
    "scipy solve": lambda A, u: (sl.solve(A @ A.T + np.eye(3), u, assume_a="pos"), sl.solve(A, u), sl.inv(A)),
    "qr": lambda M: (qr(M[:, :3]), qr(M[:4, :2], "complete"), qr(M[:3], mode="r"), qr(np.triu(M)).R, sl.qr(M[:3, :2])),
    "eigh": lambda M: (eigh(M)[0], eigh(M[:4, :4])[1] ** 2, eigh(np.outer(M[0], M[0]))[0], eigh(np.diag(M[0]))[0]),
    "svd": lambda M, A: (svd(M[:4]).S, svd(A).U @ svd(A).Vh, pinv(M[:, :2]), svd(A[:, :2] @ A[:2]).U ** 2),
    "expm": lambda M, A: (sl.expm(M), sl.expm(A * 1e-3), sl.expm(np.block([[A - A.T, A], [0 * A, 0 * A]]) * 30)),
    "more keywords": lambda A, u: (
        A.max(initial=1),
        A.argmin(1, keepdims=True),
        np.ones_like(u, shape=2),
        np.r_["0,2", u, u],
    ),
    "layouts": lambda A: (np.asarray(A.T, order="C").ravel("K"), np.linalg.matrix_transpose(A), pinv(A, rtol=0.3)),
    "more scipy": lambda A, M, w: (sl.polar(A), sl.pinvh(A + A.T), sl.lstsq(M[:, :2], w)[0], sl.svdvals(A)),
    "odds and ends": lambda u, v: (
        np.divmod(u, v),
        np.logaddexp(u, v),
        np.vander(u),
        np.trapezoid(u, v),
        np.isneginf(u),
    ),
    "sqrtm": lambda A: sl.sqrtm(A @ A.T + np.eye(3)),
    "least squares": lambda M, w, A: (np.linalg.lstsq(M[:, :2], w)[0], np.linalg.cond(A), np.linalg.matrix_rank(A)),
    "stacks": lambda A, B, u: (inv(np.stack([A, B])), solve([A, B], u), det([A, B]), np.linalg.matrix_power(A, -2)),
    "keywords": lambda A, u: (np.sum(a=A, dtype=float), sl.inv(A, check_finite=False), np.sum(u, where=u > 0)),
    "methods of ufuncs": lambda u, A: (np.add.outer(u, u), np.maximum.reduce(A), np.multiply.accumulate(A, 1)),
    "statistics": lambda A, u: (np.cov(A), np.cov(A, aweights=u * u), np.nanmean(np.log(A + 1)), statistics.mean(u)),
    "sequences": lambda u, w, x: (np.linspace(x, 2, 4), np.convolve(w, u, "valid"), np.searchsorted(np.sort(w), u)),
    "mapping": lambda A, u: (np.apply_along_axis(np.sort, 0, A), np.select([u > 1, u < 0], [u, -u], 2), A.flat[::4]),
    "iterables": lambda u, w: (sorted(w, key=abs), list(itertools.accumulate(u)), list(collections.deque(w, 2))),
    "making rotations": lambda u, w, A: (
        Rotation.from_quat(w[:4], scalar_first=True).as_quat(True),
        Rotation.from_euler("ZYX", u * 50, degrees=True).as_quat(),
        Rotation.from_euler("xyx", A).as_rotvec(),
        Rotation.from_matrix(Rotation.from_mrp(u).as_matrix()).as_quat(),
        Rotation.align_vectors(A, A.T, u * u)[0].as_matrix(),
    ),
    "using rotations": lambda u, A: (
        (Rotation.from_rotvec(u) * Rotation.from_rotvec(A).inv()).apply(u),
        Rotation.from_rotvec(u).apply(A, inverse=True),
        Rotation.from_rotvec(A * 3)[1:].as_mrp(),
        functools.reduce(lambda a, b: a * b, Rotation.from_rotvec(A)).magnitude(),
    ),
    "euler angles": lambda u: tuple(Rotation.from_rotvec(u * 2).as_euler(s) for s in ("ZYX", "xyz", "ZXZ", "yxz")),
}


@pytest.mark.parametrize("name", CASES)
def test_a_function_agrees(name):
    agrees(CASES[name], tolerance=1e-9)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_euler_angles_agree_in_gimbal_lock():
    locks = [("ZYX", np.pi / 2), ("ZYX", -np.pi / 2), ("xyz", np.pi / 2), ("zxz", 0), ("zxz", np.pi)]
    agrees(lambda x, y: tuple(Rotation.from_euler(s, [x, middle, y]).as_euler(s) for s, middle in locks))


def test_every_universal_function_agrees_on_every_kind_of_number():
    def results(ufuncs, kind):
        def function(u, v):
            a, b = np.r_[u * 3, u[0] - u[0], 1], np.r_[abs(v[0]) * 3, v[1:] * 3, 2, 0]
            a, b = (a > 0, b > 0) if kind is bool else (a.astype(kind), b.astype(kind))
            return tuple(f(a) if f.nin == 1 else f(a, b) for f in ufuncs)

        return function

    for kind in (float, int, bool):
        taken = [f for f in UFUNCS if f"{np.dtype(kind).char * f.nin}->" in " ".join(f.types)]
        taken = [f for f in taken if not (kind is int and f in (np.power, np.reciprocal))]
        taken = [f for f in taken if not (kind is bool and f in (np.subtract, np.negative))]
        assert len(taken) > 15
        agrees(results(taken, kind))


def test_single_precision_has_no_double_in_it():
    compiled = agrees(lambda M, u: (M @ M.T, np.sin(u) / 3, np.arctan2(u, 0.1)), tolerance=1e-5, real="f4")
    assert "double" not in compiled.emitted.text


def test_jacobian_is_exact_when_compiled_and_close_on_plain_arrays():
    def model(s, A):
        smooth = np.r_[np.tan(s / 9), np.arctan2(s[0], s[1]), np.hypot(*s[:2]), np.arcsin(np.tanh(s / 3)), 2**s]
        return np.r_[smooth, solve(A @ A.T + np.diag(np.exp(s)), s), s / norm(s) if s[0] > 0 else np.log1p(s**2)]

    agrees(lambda u, A: jacobian(model, u, A), tolerance=1e-7)
    compiled = agrees(lambda u: jacobian(lambda s: np.sin(s) * u[0], u) - np.diag(np.cos(u) * u[0]))
    assert not compiled.io.out[2:].any()


def test_jacobian_at_the_origin_of_a_turn_is_finite():
    def turned(e, v):
        angle = norm(e)
        return v * np.cos(angle) + np.cross(e, v) * np.sinc(angle / np.pi)

    compiled = agrees(lambda v: jacobian(turned, np.zeros(3), v), tolerance=1e-8)
    assert "sqrt" not in compiled.emitted.text


def test_the_manual_lists_all_that_compiles():
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs/numpy.md").read_text()))))
    known = [key for key in TRACED if getattr(key, "__module__", "") != "_operator"]
    names = {key.partition(".")[2] if isinstance(key, str) else key.__name__ for key in known}
    assert {name for name in names - listed if name[0] != "_"} == set()
