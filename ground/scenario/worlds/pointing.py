"""The `[truth]` table of one axis of a telescope."""

import math
from dataclasses import dataclass
from typing import ClassVar

from flightsw.checks import not_negative, positive, within


@dataclass(frozen=True, kw_only=True)
class Options:
    """The disturbance is constant + cosine cos(frequency t) + sine sin(frequency t), in rad/s^2.

    The first angle and rate are drawn about `angle` and `rate`. `noise` scales the angle sensor's. A command acts
    `delay` frames later than the next, cut to `max_command`. Beyond `max_angle` the loop has diverged.
    """

    closed_loop: ClassVar = True

    angle: float = 0.0
    rate: float = 0.0
    angle_sigma: float = 0.0
    rate_sigma: float = 0.0
    disturbance_constant: float = 0.0
    disturbance_cosine: float = 0.0
    disturbance_sine: float = 0.0
    disturbance_frequency: float = 0.0
    torque_noise: float = 0.0
    noise: float = 1.0
    delay: int = 0
    max_command: float | None = None
    max_angle: float = math.radians(1)

    def __post_init__(self) -> None:
        not_negative(self, "angle_sigma", "rate_sigma", "disturbance_frequency", "torque_noise", "noise")
        positive(self, "max_command", "max_angle")
        within(self, "delay", 0, 100_000)
