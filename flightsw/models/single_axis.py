"""One axis of a telescope (Kou, NASA TM X-64943), and the bus section through which it is controlled.

The states are angle, rate, z1, z2 and z3. The angular acceleration is the command plus the disturbance
z1 + z2 plus white noise; z1 is constant, and (z2, z3) turns at the disturbance's frequency.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import not_negative, positive
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import set_diagonal, store
from flightsw.protocol.definition import Field
from flightsw.records import Array, Record

MOTION_STATES: Final = 2
DISTURBANCE_STATES: Final = 3
STATES: Final = MOTION_STATES + DISTURBANCE_STATES
# Below this phase, in rad, the closed form of (phase - sin phase) loses more digits than its series.
_SMALL_PHASE = 0.03

POINTING_FIELDS: Final = (Field("angle", unit="rad"), Field("rate", unit="rad/s"), Field("disturbance", unit="rad/s^2"))


@dataclass(frozen=True, kw_only=True)
class Model:
    """`torque_noise` is the root of the acceleration noise's intensity, in rad/s^1.5. The sigmas are the prior's."""

    disturbance_frequency: float
    torque_noise: float
    angle_sigma: float
    rate_sigma: float
    disturbance_sigma: float

    def __post_init__(self) -> None:
        not_negative(self, "disturbance_frequency", "torque_noise")
        positive(self, "angle_sigma", "rate_sigma", "disturbance_sigma")


@kernel
def share_pointing(bus: Record, angle: float, rate: float, disturbance: float) -> None:
    """Give controllers an estimate for this frame's time. `bus.solution` shows it as a turn about body y."""
    shared, solution = bus.pointing, bus.solution
    shared.time_ns = solution.time_ns = bus.time_ns
    shared.angle, shared.rate, shared.disturbance = angle, rate, disturbance
    store(solution.q, (0.0, np.sin(0.5 * angle), 0.0, np.cos(0.5 * angle)))
    store(solution.rate, (0.0, rate, 0.0))
    solution.valid = 1


@entry
def set_transition(transition: Array, dt: float, frequency: float) -> None:
    """The exact transition (5, 5) over `dt`, which may be negative."""
    phase = frequency * dt
    sine, cosine, square = np.sin(phase), np.cos(phase), phase * phase
    if abs(phase) < _SMALL_PHASE:
        second = 1 / 2 - square * (1 / 24 - square * (1 / 720))
        third = 1 / 6 - square * (1 / 120 - square * (1 / 5040))
    else:
        second, third = (1.0 - cosine) / square, (phase - sine) / (square * phase)
    set_diagonal(transition, 1.0)
    store(transition[0], (1.0, dt, 0.5 * dt * dt, second * dt * dt, third * phase * dt * dt))
    store(transition[1], (0.0, 1.0, dt, (1.0 - third * square) * dt, second * phase * dt))
    store(transition[3], (0.0, 0.0, 0.0, cosine, sine))
    store(transition[4], (0.0, 0.0, 0.0, -sine, cosine))


@kernel
def set_noise_root(root: Array, dt: float, torque_noise: float, command_variance: float) -> None:
    """A root (2, 2) of what angle and rate gain over `dt` from white torque and from a constant error of command."""
    white = torque_noise * torque_noise * dt
    rate_sigma = np.sqrt(white + command_variance * dt * dt)
    root[0, 0], root[0, 1] = dt * np.sqrt(white / 12), 0.5 * dt * rate_sigma
    root[1, 0], root[1, 1] = 0.0, rate_sigma


@kernel
def add_command(motion: Array, command: float, dt: float) -> None:
    """Add to angle and rate what an acceleration held for `dt` does to them."""
    motion[0] += 0.5 * dt * dt * command
    motion[1] += dt * command
