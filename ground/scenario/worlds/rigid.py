"""The `[truth]` table of a free rigid body in orbit."""

from dataclasses import dataclass, field
from typing import ClassVar

from flightsw.checks import unit_quaternion, within
from flightsw.core.spacecraft import Inertia, inertia_matrix
from flightsw.devices import Quadruple, Triple
from ground.scenario.worlds.sensors import SensorTruth


@dataclass(frozen=True, kw_only=True)
class ActuatorTruth:
    """`lag` is the time constant, in seconds, with which a torque or a dipole follows its command.

    Wheels start with `momentum`, and have the `friction` that the flight computer is told unless it is given here.
    Coils add `stray_field`, in nT for each A m^2 and along the dipole, to what a magnetometer reads.
    """

    lag: float = 0.0
    friction: float | None = None
    momentum: tuple[float, ...] = ()
    stray_field: float = 0.0

    def __post_init__(self) -> None:
        within(self, "lag", 0, 1e6)
        within(self, "friction", 0, 1)
        within(self, "stray_field", -1e12, 1e12)


@dataclass(frozen=True, kw_only=True)
class Options:
    """`inertia` defaults to the `[spacecraft]`'s, and `field_degree` to that on board. `dipole` is in A m^2.

    Without an `attitude` the seed draws one. Without a `rate` it draws the axis of a turn at `tumble` rad/s.
    With `random_orbit` it draws the orbit's node and starting anomaly too, where `[orbit]` leaves them at 0.
    """

    closed_loop: ClassVar = True
    columns: ClassVar = ("position_x", "position_y", "position_z", "pointing_error")
    """What `truth.csv` has besides the estimator's columns. A world with these writes a row for every frame."""

    inertia: Inertia | None = None
    attitude: Quadruple | None = None
    rate: Triple | None = None
    tumble: float = 0.0
    gravity_gradient: bool = True
    dipole: Triple = (0.0, 0.0, 0.0)
    random_orbit: bool = False
    field_degree: int | None = None
    sensors: dict[str, SensorTruth] = field(default_factory=dict)
    actuators: dict[str, ActuatorTruth] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.inertia is not None:
            inertia_matrix(self.inertia)
        unit_quaternion(self, "attitude")
        within(self, "tumble", 0, 1e3)
        within(self, "field_degree", 1, 13)
