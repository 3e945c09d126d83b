"""Rotation matrices (body to inertial), for the filters beside this file."""

import numpy


def hat(v):
    x, y, z = v
    return numpy.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def exp(v):
    """Rodrigues' formula."""
    angle, K = numpy.sqrt(numpy.dot(v, v)), hat(v)
    if angle < 1e-6:
        return numpy.identity(3) + K + K.dot(K) / 2
    return numpy.identity(3) + numpy.sin(angle) / angle * K + (1 - numpy.cos(angle)) / angle**2 * K.dot(K)


def from_quaternion(q):
    K = hat(q[:3])
    return numpy.identity(3) + 2 * q[3] * K + 2 * K.dot(K)


def to_quaternion(R):
    """Shepperd's method: divide by the largest element."""
    trace, q = numpy.trace(R), numpy.empty(4)
    i = numpy.argmax([R[0, 0], R[1, 1], R[2, 2], trace])
    if i == 3:
        q[:] = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1], 1 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i], q[j], q[k], q[3] = 1 + 2 * R[i, i] - trace, R[i, j] + R[j, i], R[i, k] + R[k, i], R[k, j] - R[j, k]
    return q / numpy.linalg.norm(q)
