"""The `[truth]` table of a three-axis stabilised spacecraft in orbit."""

from dataclasses import dataclass, field
from typing import Literal

from flightsw.checks import positive, unit_quaternion, within
from flightsw.devices import Quadruple, Triple
from ground.scenario.worlds.sensors import SensorTruth

_ZERO = (0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The body is turned from the `pointing` frame by `attitude`, then by `spin` (rad/s), then by sines of `sway`.

    `field_degree` defaults to that on board. The orbit that the ground sends is `orbit_lag` seconds behind.
    With `references`, readings carry their true reference vectors, and the onboard models go unused.
    """

    pointing: Literal["nadir", "sun", "inertial"] = "nadir"
    attitude: Quadruple = (0.0, 0.0, 0.0, 1.0)
    spin: Triple = _ZERO
    sway: Triple = _ZERO
    sway_period: Triple = (600.0, 900.0, 1300.0)
    random_geometry: bool = False
    field_degree: int | None = None
    orbit_lag: float = 0.0
    references: bool = False
    sensors: dict[str, SensorTruth] = field(default_factory=dict)

    def __post_init__(self) -> None:
        unit_quaternion(self, "attitude")
        positive(self, "sway_period")
        within(self, "field_degree", 1, 13)
        within(self, "orbit_lag", -60, 60)
