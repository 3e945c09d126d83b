"""The scenario's `[smooth]` table."""

from dataclasses import dataclass
from typing import Literal

from flightsw.checks import positive, unit_quaternion, within
from flightsw.devices import Quadruple, Triple


@dataclass(frozen=True, kw_only=True)
class SmoothSettings:
    """For the `method` "model-error", that error is a rate (`order` 1) or an angular acceleration (2), `weight` is
    its cost, and `gyro_weight` turns on the gyro-noise smoother.

    `first_attitude` and `first_rate` pin the first sample. A reading more than `gate` sigma from the fit is left out.
    Without `mend_faults`, the Kalman smoother only reports where the sensors disagree.
    """

    method: Literal["auto", "kalman", "euler", "model-error"] = "auto"
    order: int = 2
    weight: float | Literal["auto", "constraint"] = "auto"
    use_gyro: bool = True
    gyro_weight: float | Literal["off", "constraint"] = "off"
    first_attitude: Quadruple | None = None
    first_rate: Triple | None = None
    gate: float = 7.0
    mend_faults: bool = True

    def __post_init__(self) -> None:
        within(self, "order", 1, 2)
        for name in ("weight", "gyro_weight"):
            if not isinstance(getattr(self, name), str):
                within(self, name, 1e-9, 1e30)
        positive(self, "gate")
        within(self, "gate", 0, 1e100)
        unit_quaternion(self, "first_attitude")
        if self.first_rate is not None and self.order == 1:
            raise ValueError("first_rate needs order 2, because order 1 has no rate state")
