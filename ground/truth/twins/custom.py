"""A custom sensor, whose readings come from a function of the user's own."""

import dataclasses
from typing import Any

import numpy as np

from flightsw.records import Array
from ground.data.readings import Channel
from ground.scenario.worlds.sensors import SensorTruth
from ground.truth.simulators import Simulator
from ground.truth.twins.twin import Scene, Twin


class CustomTwin(Twin):
    """It has no `sense` kernel: a closed loop calls the `simulator` after each step."""

    keys = {"every"}  # noqa: RUF012
    draws = 0
    instant = True
    simulator: Simulator

    def __init__(self, name: str, sensor: Any, truth: SensorTruth, period: float, random: np.random.Generator) -> None:
        super().__init__(name, sensor, dataclasses.replace(truth, noise=0.0), period, random)

    def prepare(self, scene: Scene, normal: Array) -> Array:
        return np.zeros((len(scene.time_ns), 0))

    def read(self, scene: Scene, normal: Array, q: Array, rates: Any = None) -> Channel:
        frames = np.rint(scene.time_ns / 1e9 / self.period).astype(int)
        due = np.flatnonzero(frames % self.truth.every == 0).tolist()
        given = {row: self.simulator(row, q[row], rates[row]) for row in due}
        made = {row: values for row, values in given.items() if values is not None}
        return Channel(scene.time_ns[list(made)], np.reshape(list(made.values()), (-1, self.sensor.value_count)))
