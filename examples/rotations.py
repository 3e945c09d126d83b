"""Quaternions (x, y, z, w; body to inertial), for the filters beside this file."""

import numpy as np


def product(a, b):
    return np.r_[a[3] * b[:3] + b[3] * a[:3] + np.cross(a[:3], b[:3]), a[3] * b[3] - a[:3] @ b[:3]]


def inverse(q):
    return q * [-1, -1, -1, 1]


def from_angles(angles):
    half = np.linalg.norm(angles) / 2
    return np.r_[np.sinc(half / np.pi) * angles / 2, np.cos(half)]


def small_angles(q):
    """Four times the modified Rodrigues parameters: the rotation vector, to second order."""
    q = q if q[3] >= 0 else -q
    return 4 * q[:3] / (1 + q[3])


def from_small_angles(angles):
    square = angles @ angles
    return np.r_[8 * angles, 16 - square] / (16 + square)


def into_body(q, vector):
    twice = 2 * np.cross(vector, q[:3])
    return vector + q[3] * twice + np.cross(twice, q[:3])
