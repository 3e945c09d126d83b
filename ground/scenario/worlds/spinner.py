"""The `[truth]` table of a spinning body."""

import math
from dataclasses import dataclass

import numpy as np

from flightsw.checks import not_negative, positive, within
from flightsw.records import Array

# The simulation's step follows the spin, so beyond these it would overflow the clock, or never end.
_SLOWEST, _FASTEST = 1e-6, 1e3


@dataclass(frozen=True, kw_only=True)
class Options:
    """The body and its state at the epoch. The run ends at `sightings` (0: no limit), or at its duration.

    `noise` scales the mapper's timing noise. `missed` is the share of crossings that give no pulse, and
    `false_pulses` the share of pulses that no star made. Star numbers are given up to `numbered_until` seconds.
    """

    transverse_inertia: float
    axial_inertia: float
    eddy: float = 0.0
    dipole: float = 0.0
    gravity_gradient: bool = False
    field_strength: float
    field_offset: float
    inclination: float
    orbit_rate: float
    phi: float
    psi: float
    theta: float
    tau: float
    xi: float
    momentum: float
    sightings: int = 0
    noise: float = 1.0
    missed: float = 0.0
    false_pulses: float = 0.0
    numbered_until: float | None = None

    def __post_init__(self) -> None:
        positive(self, "transverse_inertia", "axial_inertia", "momentum")
        not_negative(self, "noise", "numbered_until")
        within(self, "missed", 0, 0.99)
        within(self, "false_pulses", 0, 0.99)
        within(self, "sightings", 0, 100_000_000)
        if not _SLOWEST <= self.momentum / max(self.inertia) <= self.momentum / min(self.inertia) <= _FASTEST:
            raise ValueError(
                f"momentum over transverse_inertia and axial_inertia must be from {_SLOWEST:g} to {_FASTEST:g} rad/s"
            )
        if abs(math.sin(self.tau)) < math.sin(math.radians(1)):
            raise ValueError(
                "tau puts the spin axis within 1 deg of the coordinate pole, where the angles are singular"
            )

    @property
    def inertia(self) -> Array:
        return np.array([self.transverse_inertia, self.transverse_inertia, self.axial_inertia])
