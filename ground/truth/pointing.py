"""One axis of a telescope under a constant and a periodic torque, moved by the flight computer's commands."""

import math
from typing import Any

import numpy as np
from scipy.linalg import expm

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Actuator, AngleSensor
from flightsw.jit import entry
from flightsw.records import Array, filled
from ground.data.errors import InputError, RunError
from ground.data.moments import Moments
from ground.data.readings import Channel, CompiledPlant, Segment
from ground.data.units import format_angle
from ground.scenario import Scenario
from ground.scenario.worlds.pointing import Options

_FRAMES_PER_DRAW = 2048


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
def _sense(memory: tuple[Array, ...], frame: int, readings: Array) -> int:
    """-1, with nothing changed, if the draws or the rows have run out or the loop has diverged."""
    state, draws, delayed, rows = memory[0][0], memory[1], memory[2], memory[3]
    if state.rows == len(rows) or (frame > 0 and state.drawn == len(draws)):
        return -1
    measured = applied = math.nan
    if frame > 0:
        delayed[frame % len(delayed)] = state.command
        applied, dt = delayed[(frame + 1) % len(delayed)], state.dt
        angle = state.angle + dt * (state.rate + 0.5 * dt * applied) + draws[state.drawn, 0]
        if not abs(angle) <= state.max_angle:
            return -1
        state.angle, state.rate = angle, state.rate + dt * applied + draws[state.drawn, 1]
        measured = angle + draws[state.drawn, 2]
        state.drawn += 1
    row = rows[state.rows]
    row[0], row[1], row[2], row[3] = state.angle, state.rate, measured, applied
    state.rows += 1
    readings[0, 0], readings[0, 1], readings[1, 0], readings[1, 1] = state.sensor, measured, state.actuator, applied
    return 2 if frame > 0 else 0


@entry
def _actuate(memory: tuple[Array, ...], sensor: int, command: float) -> bool:
    """The command holds until the next."""
    state = memory[0][0]
    if sensor != state.actuator or not math.isfinite(command):
        return False
    state.command = min(max(command, -state.max_command), state.max_command)
    return True


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        options: Options = scenario.truth.options
        self._options, self._names = options, list(scenario.sensors)
        kinds = [type(sensor) for sensor in scenario.sensors.values()]
        if len(kinds) != 2 or set(kinds) != {AngleSensor, Actuator}:
            raise InputError("the pointing world has two sensors: one of kind angle, and one of kind actuator")
        self._sensor, self._actuator = kinds.index(AngleSensor), kinds.index(Actuator)
        self._sensor_sigma = options.noise * scenario.load.vehicle.only(AngleSensor)[1].noise
        self._period_ns = scenario.flight.period_ns
        self._dt = self._period_ns / NANOSECONDS
        self.frame_count = scenario.frame_count
        self._forcing = _forcing(options.disturbance_frequency, self._dt)
        self._random = np.random.default_rng(scenario.seed)
        first = self._random.normal((options.angle, options.rate), (options.angle_sigma, options.rate_sigma))
        state = filled(
            angle=first[0],
            rate=first[1],
            command=0.0,
            dt=self._dt,
            max_angle=options.max_angle,
            max_command=options.max_command or math.inf,
            sensor=self._sensor,
            actuator=self._actuator,
            drawn=_FRAMES_PER_DRAW,
            rows=0,
        )
        self._state, self._draws, self._rows = (
            state[0],
            np.zeros((_FRAMES_PER_DRAW, 3)),
            np.zeros((_FRAMES_PER_DRAW, 4)),
        )
        self.compiled = CompiledPlant(_sense, _actuate, (state, self._draws, np.zeros(options.delay + 1), self._rows))
        self._readings = np.zeros((2, 2))
        self._kept_rows: list[Array] = []
        self._next_frame = 0
        self._scored_ns = round(scenario.score.start * NANOSECONDS)
        self._pointing = Moments()

    def _draw(self, first: int) -> None:
        """For each step, all that does not depend on the commands: angle and rate gained, and the sensor's error."""
        options, dt = self._options, self._dt
        torque = options.torque_noise * np.linalg.cholesky([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        normal = self._random.standard_normal((_FRAMES_PER_DRAW, 3))
        parts = _disturbance_parts(options, dt * np.arange(first, first + _FRAMES_PER_DRAW))
        gained = self._forcing @ parts + torque @ normal[:, :2].T
        self._draws[:] = np.column_stack([gained.T, self._sensor_sigma * normal[:, 2]])
        self._state.drawn = 0

    def _keep_rows(self) -> None:
        self._kept_rows.append(self._rows[: self._state.rows].copy())
        self._state.rows = 0

    def sense(self, frame: int) -> list[tuple[int, float]]:
        count = _sense(self.compiled.memory, frame, self._readings)
        if count < 0:
            self._keep_rows()
            if self._state.drawn == _FRAMES_PER_DRAW:
                self._draw(frame - 1)
            count = _sense(self.compiled.memory, frame, self._readings)
        if count < 0:
            raise RunError(
                f"the loop diverged: at {frame * self._dt:g} s the angle passed truth.max_angle, "
                f"{format_angle(self._options.max_angle)}, with truth.delay = {self._options.delay}"
            )
        return [(int(sensor), value) for sensor, value in self._readings[:count].tolist()]

    def actuate(self, sensor: int, command: float) -> None:
        if sensor != self._actuator:
            raise RunError(f"the flight computer commanded sensor {sensor}, and the actuator is {self._actuator}")
        if not _actuate(self.compiled.memory, sensor, float(command)):
            raise RunError(f"the loop diverged: the flight computer commanded {command}")

    def take_segment(self) -> Segment:
        self._keep_rows()
        (angle, rate, measured, applied), self._kept_rows = np.concatenate(self._kept_rows).T, []
        frames = np.arange(self._next_frame, self._next_frame + len(angle))
        self._next_frame += len(angle)
        time_ns = frames * self._period_ns
        self._pointing.add(angle[time_ns >= self._scored_ns])
        channels = {
            self._names[sensor]: Channel(time_ns, values[:, None])[frames > 0]
            for sensor, values in ((self._sensor, measured), (self._actuator, applied))
        }
        disturbance = _disturbance_parts(self._options, time_ns / NANOSECONDS)[:2].sum(axis=0)
        return Segment(frames, channels, {"time_ns": time_ns, "angle": angle, "rate": rate, "disturbance": disturbance})

    def findings(self) -> dict[str, Any]:
        return {"pointing": self._pointing.error()} if self._pointing.count else {}
