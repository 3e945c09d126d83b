"""What a twin is given. It draws the same random numbers for a reading however the run is cut into segments."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.data.readings import Channel
from ground.data.tables import Table
from ground.scenario.worlds.orbit import SensorTruth


@dataclass(frozen=True)
class Motion:
    """The body at each reading. `rate` is the mean over the frame, and `references` the inertial vectors sensed."""

    time_ns: Array
    attitude: Rotation
    rate: Any = None
    references: Any = None


class Twin:
    """`keys` are those of `truth` that apply. A reading takes `draws` triples of standard normal numbers."""

    keys: ClassVar[set[str]] = {"noise", "bias", "every"}
    draws = 1

    def __init__(self, sensor: Any, truth: SensorTruth, period: float, random: np.random.Generator) -> None:
        self.sensor, self.truth, self.period, self.random = sensor, truth, period, random
        self.mount, self.scale, self.bias = Rotation.from_quat(sensor.mount), np.zeros((3, 3)), np.array(truth.bias)
        self.noise = np.asarray(sensor.noise if truth.noise is None else truth.noise)
        self.columns: Table = {}
        """What the latest readings add to the truth."""

    def draw(self, motion: Motion) -> Array:
        return self.random.standard_normal((len(motion.time_ns), self.draws, 3)).transpose(1, 0, 2)

    def read(self, motion: Motion, normal: Array) -> Channel:
        raise NotImplementedError
