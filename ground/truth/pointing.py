"""One axis of a telescope under a constant and a periodic torque, moved by the flight computer's commands."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import expm

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Actuator, AngleSensor
from flightsw.jit import entry
from flightsw.records import Array, filled
from ground.data.errors import InputError
from ground.data.moments import Moments
from ground.data.readings import Plant, Segment, frame_batches
from ground.data.units import format_angle
from ground.scenario import Scenario
from ground.scenario.worlds.pointing import Options


def _forcing(frequency: float, dt: float) -> Array:
    """What (constant, periodic part, its quadrature) at the start of a step add to angle and rate."""
    rates = np.zeros((5, 5))
    rates[0, 1] = rates[1, 2] = rates[1, 3] = 1.0
    rates[3, 4], rates[4, 3] = frequency, -frequency
    return np.array(expm(rates * dt)[:2, 2:])


def _disturbance_parts(options: Options, times: Array) -> Array:
    cosine, sine = np.cos(options.disturbance_frequency * times), np.sin(options.disturbance_frequency * times)
    a, b = options.disturbance_cosine, options.disturbance_sine
    return np.array([np.full(len(times), options.disturbance_constant), a * cosine + b * sine, b * cosine - a * sine])


@entry
def _step(memory: tuple[Array, ...], row: int, commands: Array, values: Array, stamps: Array) -> bool:
    options, state, delayed, frames, draws, truth = (
        memory[0][0],
        memory[1][0],
        memory[2],
        memory[3],
        memory[4],
        memory[5],
    )
    frame, dt = frames[row], options.dt
    if frame > 0:
        state.command = commands[options.actuator, 0]
        delayed[frame % len(delayed)] = min(max(state.command, -options.max_command), options.max_command)
        applied = delayed[(frame + 1) % len(delayed)]
        angle = state.angle + dt * (state.rate + 0.5 * dt * applied) + draws[row, 0]
        if not (abs(angle) <= options.max_angle and math.isfinite(state.command)):
            return False
        state.angle, state.rate = angle, state.rate + dt * applied + draws[row, 1]
        values[options.sensor, 0], values[options.actuator, 0] = angle + draws[row, 2], applied
        stamps[options.sensor] = stamps[options.actuator] = frame * options.period_ns
    truth[0, row], truth[1, row] = state.angle, state.rate
    return True


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        options: Options = scenario.truth.options
        self._options, self._batch = options, scenario.link.batch
        kinds = [type(sensor) for sensor in scenario.sensors.values()]
        if len(kinds) != 2 or set(kinds) != {AngleSensor, Actuator}:
            raise InputError("the pointing world has two sensors: one of kind angle, and one of kind actuator")
        self._sensor_sigma = options.noise * scenario.load.vehicle.only(AngleSensor)[1].noise
        self._period_ns = scenario.flight.period_ns
        self._dt = self._period_ns / NANOSECONDS
        self.frame_count = scenario.frame_count
        self._forcing = _forcing(options.disturbance_frequency, self._dt)
        self._random = np.random.default_rng(scenario.seed)
        first = self._random.normal((options.angle, options.rate), (options.angle_sigma, options.rate_sigma))
        self._state = {
            "motion": filled(angle=first[0], rate=first[1], command=0.0),
            "delayed": np.zeros(options.delay + 1),
        }
        self._constants = filled(
            dt=self._dt,
            period_ns=self._period_ns,
            max_angle=options.max_angle,
            max_command=options.max_command or math.inf,
            sensor=kinds.index(AngleSensor),
            actuator=kinds.index(Actuator),
        )
        self._scored_ns = round(scenario.score.start * NANOSECONDS)
        self._pointing, self._unscored = Moments(), np.zeros(0)

    def _draw(self, frames: Array) -> Array:
        """For each step, all that does not depend on the commands: angle and rate gained, and the sensor's error."""
        options, dt = self._options, self._dt
        torque = options.torque_noise * np.linalg.cholesky([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        # A spare row, because the product with a single column is rounded otherwise than with several.
        normal = np.zeros((len(frames) + 1, 3))
        self._random.standard_normal(out=normal[int(frames[0] == 0) : -1])
        parts = _disturbance_parts(options, dt * np.arange(frames[0] - 1, frames[-1] + 1))
        gained = self._forcing @ parts + torque @ normal[:, :2].T
        return np.ascontiguousarray(np.column_stack([gained.T, self._sensor_sigma * normal[:, 2]]))

    def _failure(self, frame: int) -> str:
        if not math.isfinite(command := self._state["motion"]["command"][0]):
            return f"the loop diverged: the flight computer commanded {command}"
        return (
            f"the loop diverged: at {frame * self._dt:g} s the angle passed truth.max_angle, "
            f"{format_angle(self._options.max_angle)}, with truth.delay = {self._options.delay}"
        )

    def segments(self) -> Iterator[Segment]:
        for frames in frame_batches(0, self.frame_count - 1, self._batch):
            time_ns, motion = frames * self._period_ns, np.full((2, len(frames)), np.nan)
            self._score(motion[0, np.searchsorted(time_ns, self._scored_ns) :])
            disturbance = _disturbance_parts(self._options, time_ns / NANOSECONDS)[:2].sum(axis=0)
            truth = {"time_ns": time_ns, "angle": motion[0], "rate": motion[1], "disturbance": disturbance}
            memory = (self._constants, *self._state.values(), frames, self._draw(frames), motion)
            yield Segment(frames, {}, truth, Plant(_step, memory, self._state, self._failure))

    def _score(self, coming: Array) -> None:
        """Angles are scored a segment late, once the plant has filled them in."""
        self._pointing.add(self._unscored)
        self._unscored = coming

    def findings(self) -> dict[str, Any]:
        self._score(np.zeros(0))
        return {"pointing": self._pointing.error()} if self._pointing.count else {}
