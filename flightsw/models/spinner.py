"""A symmetric spinning body under magnetic torques, averaged over a turn, and its slit star mapper.

After Foudriat, NASA CR-1654, with the signs of the torque terms corrected. The state is
phi, psi, theta (3-1-3 angles from the momentum frame to the body), tau, xi (the momentum's polar
angle and azimuth), its size, and the eddy coefficient; then, if estimated, the axial dipole and
the ratio of transverse to axial inertia.
"""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import positive, within
from flightsw.devices import MAX_SLITS, StarMapper
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import clamp, fill
from flightsw.kernels.quaternion import Quaternion, compose, rotate, rotate_back
from flightsw.kernels.rk4 import rk4_transition_stepper
from flightsw.kernels.rows import add_scaled_row, scale_row
from flightsw.kernels.vector import Values, Vector, cross, dot, vector
from flightsw.records import Array, Record, filled

PHI: Final = 0
PSI: Final = 1
THETA: Final = 2
TAU: Final = 3
XI: Final = 4
MOMENTUM: Final = 5
EDDY: Final = 6
BASIC_STATES: Final = 7
ANGLES: Final = 5

POLE_MARGIN: Final = math.radians(1.0)
# One RK4 step of this length is good to 0.001 arcsec over 1000 s.
_LONGEST_STEP = 100.0
_MOST_STEPS = 64
_Z = (0.0, 0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class States:
    phi: float
    psi: float
    theta: float
    tau: float
    xi: float
    momentum: float
    eddy: float


@dataclass(frozen=True, kw_only=True)
class Body:
    """The vehicle, and a dipole field seen from a circular orbit that starts at its node."""

    transverse_inertia: float
    axial_inertia: float
    dipole: float = 0.0
    field_strength: float
    field_offset: float
    inclination: float
    orbit_rate: float

    def __post_init__(self) -> None:
        positive(self, "transverse_inertia", "axial_inertia")


def _check_guess(guess: States) -> None:
    positive(guess, "momentum")
    if abs(math.sin(guess.tau)) < math.sin(POLE_MARGIN):
        raise ValueError(
            f"first_guess.tau is {math.degrees(guess.tau):g} deg, which puts the spin axis within 1 deg of the "
            "coordinate pole, where the spinner's angles are singular: give the stars in other inertial axes"
        )


@dataclass(frozen=True, kw_only=True)
class Model(Body):
    """The scenario's `[model]`. Giving `dipole_sigma` or `inertia_ratio_sigma` makes that a state."""

    first_guess: States
    first_sigma: States
    phi_psi_correlation: float = 0.0
    dipole_sigma: float | None = None
    inertia_ratio_sigma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_guess(self.first_guess)
        positive(self.first_sigma, *vars(self.first_sigma))
        positive(self, "dipole_sigma", "inertia_ratio_sigma")
        within(self, "phi_psi_correlation", -0.999999, 0.999999)

    @property
    def states(self) -> dict[str, tuple[float, float]]:
        """First guess and sigma, by name."""
        states = {name: (value, getattr(self.first_sigma, name)) for name, value in vars(self.first_guess).items()}
        if self.dipole_sigma is not None:
            states["dipole"] = (self.dipole, self.dipole_sigma)
        if self.inertia_ratio_sigma is not None:
            states["inertia_ratio"] = (self.transverse_inertia / self.axial_inertia, self.inertia_ratio_sigma)
        return states

    def first_state(self) -> Array:
        return np.array([guess for guess, _ in self.states.values()])

    def first_root(self) -> Array:
        """The symmetric root: the report's S + W depends on which root is taken."""
        root = np.diag([sigma for _, sigma in self.states.values()])
        a, b, rho = self.first_sigma.phi, self.first_sigma.psi, self.phi_psi_correlation
        determinant_root = a * b * math.sqrt(1 - rho * rho)
        block = np.array([[a * a, rho * a * b], [rho * a * b, b * b]]) + determinant_root * np.eye(2)
        root[:2, :2] = block / math.sqrt(a * a + b * b + 2 * determinant_root)
        return root

    def constants(self) -> Record:
        """The `model` argument of this module's kernels."""
        return filled(
            inertia=self.transverse_inertia,
            inertia_ratio=self.transverse_inertia / self.axial_inertia,
            dipole=self.dipole,
            field_strength=self.field_strength,
            field_offset=self.field_offset,
            cos_inclination=math.cos(self.inclination),
            sin_inclination=math.sin(self.inclination),
            orbit_rate=self.orbit_rate,
            dipole_is_state=self.dipole_sigma is not None,
            ratio_is_state=self.inertia_ratio_sigma is not None,
        )[0]


@kernel
def _shape_factor(model: Record, x: Array) -> float:
    """b = L / Lz - 1. Where the inertia ratio is a state, it is the last."""
    n = shape(x)[0]
    return float(x[n - 1] if n > BASIC_STATES and model.ratio_is_state else model.inertia_ratio) - 1.0


@kernel
def _field(model: Record, t: float, st: float, ct: float, xi: float) -> Vector:
    """The magnetic field in the momentum frame."""
    anomaly = model.orbit_rate * t
    sine = math.sin(anomaly)
    uz = sine * model.sin_inclination
    x = 2.0 * uz * math.cos(anomaly) * model.field_strength
    y = 2.0 * uz * sine * model.cos_inclination * model.field_strength
    z = (model.field_offset - 1.0 + 2.0 * uz * uz) * model.field_strength
    along = x * math.cos(xi) + y * math.sin(xi)
    return ct * along - st * z, y * math.cos(xi) - x * math.sin(xi), st * along + ct * z


@kernel
def _combine_rows(matrix_rate: Array, i: int, matrix: Array, partials: Values) -> None:
    scale_row(matrix_rate, i, matrix, THETA, partials[0])
    for k in range(1, 5):
        add_scaled_row(matrix_rate, i, matrix, THETA + k, partials[k])


@kernel
def _add_column(matrix_rate: Array, partials: Values, matrix: Array, k: int) -> None:
    for i in range(EDDY):
        add_scaled_row(matrix_rate, i, matrix, k, partials[i])


@kernel
def derivative(model: Record, t: float, x: Array, matrix: Array, rate: Array, matrix_rate: Array) -> None:
    """The state's rate, and its Jacobian times `matrix`."""
    n = shape(x)[0]
    has_dipole = n > BASIC_STATES and model.dipole_is_state
    has_ratio = n > BASIC_STATES and model.ratio_is_state
    dipole_at = min(BASIC_STATES, n - 1)
    s, c, st, ct = math.sin(x[THETA]), math.cos(x[THETA]), math.sin(x[TAU]), math.cos(x[TAU])
    r, eddy, b = x[MOMENTUM], x[EDDY], _shape_factor(model, x)
    bx, by, bz = _field(model, t, st, ct, x[XI])
    per_inertia, per_r, per_st = 1.0 / model.inertia, 1.0 / r, 1.0 / st
    drag = (1.0 + b * c * c) * per_inertia
    e = eddy * drag
    m = (x[dipole_at] if has_dipole else model.dipole) * per_r
    across = bx * bx + by * by
    cone = 0.5 * s * c * per_inertia
    energy = across + 2.0 * bz * bz
    xi_rate = (e * by * bz + m * bx * c) * per_st
    rate[PHI] = r * per_inertia + m * bz * c - ct * xi_rate
    rate[PSI] = b * r * c * per_inertia - m * bz
    rate[THETA] = b * eddy * cone * energy
    rate[TAU] = e * bx * bz - m * by * c
    rate[XI] = xi_rate
    rate[MOMENTUM] = -r * e * across
    for i in range(EDDY, n):
        rate[i] = 0.0
        scale_row(matrix_rate, i, matrix, i, 0.0)

    # The Jacobian's columns for theta, tau, xi, the momentum and the eddy coefficient.
    e_theta, m_r, twice_bz = -2.0 * eddy * b * c * s * per_inertia, -m * per_r, 2.0 * bz
    bx_xi, by_xi, bz_xi = by * ct, -(bx * ct + bz * st), by * st
    xi_theta = per_st * (e_theta * by * bz - m * bx * s)
    xi_tau = per_st * (e * by * bx - m * c * bz - xi_rate * ct)
    xi_xi = per_st * (e * (by_xi * bz + by * bz_xi) + m * c * bx_xi)
    xi_r, xi_eddy = per_st * m_r * c * bx, per_st * drag * by * bz
    phi = (
        -m * bz * s - ct * xi_theta,
        m * c * bx - ct * xi_tau + st * xi_rate,
        m * c * bz_xi - ct * xi_xi,
        per_inertia + m_r * c * bz - ct * xi_r,
        -ct * xi_eddy,
    )
    psi = (-b * r * s * per_inertia, -m * bx, -m * bz_xi, b * c * per_inertia - m_r * bz, 0.0)
    coning = b * eddy * cone * twice_bz
    theta = (
        0.5 * b * eddy * (c * c - s * s) * per_inertia * energy,
        coning * bx,
        coning * bz_xi,
        0.0,
        b * cone * energy,
    )
    tau = (
        e_theta * bx * bz + m * by * s,
        e * (bx * bx - bz * bz),
        e * (bx_xi * bz + bx * bz_xi) - m * c * by_xi,
        -m_r * c * by,
        drag * bx * bz,
    )
    momentum = (-r * e_theta * across, r * e * twice_bz * bx, r * e * twice_bz * bz_xi, -e * across, -r * drag * across)
    _combine_rows(matrix_rate, PHI, matrix, phi)
    _combine_rows(matrix_rate, PSI, matrix, psi)
    _combine_rows(matrix_rate, THETA, matrix, theta)
    _combine_rows(matrix_rate, TAU, matrix, tau)
    _combine_rows(matrix_rate, XI, matrix, (xi_theta, xi_tau, xi_xi, xi_r, xi_eddy))
    _combine_rows(matrix_rate, MOMENTUM, matrix, momentum)
    if has_dipole:
        xi_dipole = per_st * c * bx * per_r
        column = (c * bz * per_r - ct * xi_dipole, -bz * per_r, 0.0, -c * by * per_r, xi_dipole, 0.0)
        _add_column(matrix_rate, column, matrix, dipole_at)
    if has_ratio:
        e_b = eddy * per_inertia * c * c
        xi_b = per_st * e_b * by * bz
        column = (-ct * xi_b, r * c * per_inertia, eddy * cone * energy, e_b * bx * bz, xi_b, -r * e_b * across)
        _add_column(matrix_rate, column, matrix, n - 1)


rk4_step = rk4_transition_stepper(derivative)


@entry
def propagate(model: Record, start_ns: int, stop_ns: int, x: Array, matrix: Array, scratch: Record) -> None:
    """Carry `x`, and a transition matrix or covariance root, forward or back in time."""
    span = (stop_ns - start_ns) / 1e9
    steps = 1 + int(clamp(abs(span) / _LONGEST_STEP, 0.0, _MOST_STEPS - 1.0))
    for k in range(steps):
        rk4_step(model, start_ns / 1e9 + k * span / steps, span / steps, x, matrix, scratch)


@kernel
def wrap_angles(x: Array) -> None:
    """Keep the two angles that grow without end near zero, where they have the most precision."""
    for i in (PHI, PSI):
        x[i] -= math.tau * np.floor(x[i] / math.tau + 0.5)


@entry
def frames_of(x: Array) -> tuple[Quaternion, Quaternion]:
    """The rotations that carry momentum-frame vectors to inertial, and body vectors to the momentum frame."""
    st, ct, sx, cx = math.sin(x[TAU] / 2), math.cos(x[TAU] / 2), math.sin(x[XI] / 2), math.cos(x[XI] / 2)
    s, c = math.sin(x[THETA] / 2), math.cos(x[THETA] / 2)
    total, difference = (x[PHI] + x[PSI]) / 2, (x[PHI] - x[PSI]) / 2
    body = (s * math.cos(difference), s * math.sin(difference), c * math.sin(total), c * math.cos(total))
    return (-sx * st, cx * st, sx * ct, cx * ct), body


@kernel
def _angle_axes(x: Array, momentum: Quaternion, body: Quaternion) -> tuple[Vector, ...]:
    """The axis about which each of the five angles turns the body, in the momentum frame."""
    node = (math.cos(x[PHI]), math.sin(x[PHI]), 0.0)
    return _Z, rotate(body, _Z), node, (0.0, 1.0, 0.0), rotate_back(momentum, _Z)


@entry
def crossing_delay(model: Record, x: Array, slit: Values, star: Values, gradient: Array) -> float:
    """Seconds from the time of `x` until `star` lies in the slit's plane, to first order.

    A sighting at the time of `x` makes this a residual: it equals `gradient` times the state's error.
    """
    momentum, body = frames_of(x)
    normal, seen = rotate(body, vector(slit)), rotate_back(momentum, vector(star))
    lever = cross(normal, seen)
    axes = _angle_axes(x, momentum, body)
    sweep = dot(lever, axes[PHI]) + _shape_factor(model, x) * axes[PSI][2] * dot(lever, axes[PSI])
    per_rate = model.inertia / (x[MOMENTUM] * sweep)
    fill(gradient, 0.0)
    for i in range(ANGLES):
        gradient[i] = dot(lever, axes[i]) * per_rate
    return float(-dot(normal, seen) * per_rate)


@entry
def describe_attitude(model: Record, x: Array, root: Array, solution: Record, attitude_root: Array) -> None:
    """Set `solution.q` and `solution.rate`, and the root (3, n) of the attitude covariance in body axes."""
    momentum, body = frames_of(x)
    axes = _angle_axes(x, momentum, body)
    q = compose(momentum, body)
    for i in range(4):
        solution.q[i] = q[i]
    direction = rotate_back(body, _Z)
    for k in range(3):
        solution.rate[k] = direction[k] * x[MOMENTUM] / model.inertia
        for j in range(shape(root)[1]):
            attitude_root[k, j] = 0.0
    solution.rate[2] *= 1.0 + _shape_factor(model, x)
    for i in range(ANGLES):
        axis = rotate_back(body, axes[i])
        for k in range(3):
            for j in range(shape(root)[1]):
                attitude_root[k, j] += axis[k] * root[i, j]


def slit_normals(mapper: StarMapper) -> Array:
    normals = np.zeros((MAX_SLITS, 3))
    normals[: mapper.slit_count] = [slit.vector for slit in mapper.slits]
    return normals
