"""A Bierman-Thornton UD filter, as a port from Fortran: a star import, and work in place."""
# ruff: noqa

from numpy import *


def udu(M):
    n = shape(M)[0]
    U = zeros((n, n))
    D = zeros(n)
    M = M.copy()
    j = n - 1
    while j >= 0:
        D[j] = M[j, j]
        alpha = 1.0 / D[j] if D[j] > finfo(float).tiny else 0
        for k in range(j):
            beta = M[k, j]
            U[k, j] = alpha * beta
            M[: k + 1, k] -= beta * U[: k + 1, j]
        j -= 1
    fill_diagonal(U, 1)
    return U, D


def S(v):
    return cross(v, identity(3) * -1)


def dcm(q):
    return (2 * q[3] ** 2 - 1) * eye(3) + 2 * outer(q[:3], q[:3]) - 2 * q[3] * S(q[:3])


def rot(q, a):
    q = q + 0.5 * concatenate((q[3] * a + cross(q[:3], a), [-dot(q[:3], a)]))
    return q / sqrt(sum(q**2))


class Udu:
    def start(self, q, covariance):
        self.q, self.bias = array(q), zeros(3)
        P = diag(ones(6) * 9e-6)
        P[ix_(range(3), range(3))] = covariance
        self.U, self.D = udu(P)

    @property
    def P(self):
        return self.U * self.D @ self.U.T

    def predict(self, rate, dt):
        w = rate - self.bias
        self.q = rot(self.q, w * dt)
        Phi = eye(6)
        Phi[0:3] += c_[-S(w), -eye(3)] * dt
        W = hstack((Phi @ self.U, eye(6)))
        Dw = r_[self.D, repeat([2.5e-9 * dt, 1e-12 * dt], 3)]
        U = eye(6)
        for j in range(5, -1, -1):
            c = Dw * W[j]
            self.D[j] = inner(W[j], c)
            U[:j, j] = W[:j] @ c / self.D[j]
            W[:j] -= U[:j, j, newaxis] * W[j]
        self.U = U

    def update_vector(self, measured, reference, covariance):
        b = dcm(self.q) @ reference
        H = c_[S(b), zeros((3, 3))]
        x = zeros(6)
        for m in arange(3):
            f = self.U.T @ H[m]
            v = self.D * f
            al = covariance[m, m]
            K = zeros(6)
            for j in range(6):
                old, al = al, al + f[j] * v[j]
                self.D[j] *= old / al
                col = self.U[:, j].copy()
                self.U[:, j] -= f[j] / old * K
                K += v[j] * col
            x += K / al * (measured[m] - b[m] - H[m] @ x)
        self.q = rot(self.q, x[:3])
        self.bias += x[3:]
