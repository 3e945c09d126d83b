"""A rigid spacecraft in Earth orbit, which turns as Euler's equations and the torques on it say."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from flightsw.core.spacecraft import inertia_matrix
from flightsw.core.task import NANOSECONDS
from flightsw.records import Array, filled
from ground.data.errors import InputError
from ground.data.readings import Plant, Segment, frame_batches
from ground.data.rotations import Rotation
from ground.data.tables import QUATERNION, spread_axes
from ground.environment.surroundings import in_shadow
from ground.scenario import Scenario
from ground.scenario.worlds.rigid import Options
from ground.truth.actuators import Actuators
from ground.truth.in_orbit import WorldInOrbit
from ground.truth.rigid_body import GREATEST_TURN, MOTION, PAST, step_for
from ground.truth.simulators import TORQUE, Simulator
from ground.truth.targets import Targets
from ground.truth.twins import TWINS
from ground.truth.twins.custom import CustomTwin
from ground.truth.twins.vector import unit

_START_STREAM = 0x7B1E
_TESLA = 1e-9


def _stacked(tables: Sequence[Array]) -> Array:
    """Two-dimensional arrays, padded with zeros to one shape."""
    stack = np.zeros((len(tables), *np.max([table.shape for table in tables], axis=0)))
    for room, table in zip(stack, tables, strict=True):
        room[: len(table), : table.shape[1]] = table
    return stack


class World(WorldInOrbit):
    takes_torque = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        options: Options = self._options
        given = options.inertia or (scenario.spacecraft and scenario.spacecraft.inertia)
        if not given:
            raise InputError("the rigid world needs spacecraft.inertia, or truth.inertia")
        inertia, dt = inertia_matrix(given), self._period_ns / NANOSECONDS
        self._body = filled(
            inertia=inertia,
            inverse=np.linalg.inv(inertia),
            dipole=np.array(options.dipole, float),
            gravity_gradient=float(options.gravity_gradient),
            dt=dt,
            period_ns=self._period_ns,
        )
        drawn = np.random.default_rng([scenario.seed, _START_STREAM]).standard_normal(7)
        attitude = Rotation.from_quat(options.attitude or drawn[:4])
        rate = options.rate or options.tumble * unit(drawn[4:])
        latest = max(twin.truth.delay for twin in self.sensors.values())
        self._state = {"motion": np.zeros(1, MOTION), "past": np.zeros(math.ceil(latest / dt) + 3, PAST)}
        self._actuators, self._targets = Actuators(scenario, options.actuators), Targets(scenario)
        self._state["motion"]["wheels"] = wheels = self._actuators.momentum
        self._state["motion"]["x"] = [*attitude.as_quat(), *attitude.apply(inertia @ rate + wheels)]
        self._devices = np.zeros(len(self.sensors), next(iter(self.sensors.values())).device.dtype)
        self._devices[:] = [twin.device[0] for twin in self.sensors.values()]
        self._rows = _stacked([twin.rows for twin in self.sensors.values()])
        self._custom = {at: twin for at, twin in enumerate(self.sensors.values()) if isinstance(twin, CustomTwin)}
        pushed = TORQUE in scenario.plugins.simulators and TORQUE not in self.sensors
        self._torque = Simulator(scenario, TORQUE, 3, self._degree) if pushed else None

    def _with_simulators(self, step: Callable[..., bool], frames: Array, due: Array, motion: Array) -> Any:
        """The step, with the user's torque as it is at the start of the frame, and their sensors at its end."""
        state, past = self._state["motion"], self._state["past"]

        def stepped(memory: tuple[Array, ...], row: int, commands: Array, values: Array, stamps: Array) -> bool:
            if self._torque and frames[row] > 0:
                before = (frames[row] - 1) % len(past)
                torque = self._torque(row, past["q"][before], past["rate"][before])
                state["torque"] = 0.0 if torque is None else torque
            if not (np.isfinite(state["torque"]).all() and step(memory, row, commands, values, stamps)):
                return False
            for at, twin in self._custom.items():
                if due[at, row] and (reading := twin.simulator(row, motion[:4, row], motion[4:7, row])) is not None:
                    values[at, : len(reading)], stamps[at] = reading, frames[row] * self._period_ns
            return True

        return stepped if self._torque or self._custom else step

    def _failure(self, frame: int) -> str:
        motion = self._state["motion"][0]
        rate = self._body[0].inverse @ (
            Rotation.from_quat(motion.x[:4]).inv().apply(motion.x[4:]) - motion.wheels_before
        )
        if np.linalg.norm(rate) * self._body[0].dt < GREATEST_TURN:
            return f"at {frame * self._period_ns / NANOSECONDS:g} s a command or a torque is not a number"
        return (
            f"at {frame * self._period_ns / NANOSECONDS:g} s the body turns by over {math.degrees(GREATEST_TURN):.0f} "
            "deg in a frame: lower its rate, or shorten flight.period"
        )

    def _eclipsed(self, t: Array, states: Array) -> Array:
        """For the report alone, which can do with the Sun as it stands at the start of each ten minutes."""
        _, firsts, which = np.unique(t // 600, return_index=True, return_inverse=True)
        return in_shadow(states[:, :3], self._environment.sun(t[firsts])[which]).astype(float)

    def segments(self) -> Iterator[Segment]:
        step = step_for(tuple((kind.code, twin.sense) for kind, twin in TWINS.items()))
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            edges_ns = np.append(max(frames[0] - 1, 0), frames) * self._period_ns
            t = edges_ns / NANOSECONDS
            states, motion = self._path(t), np.full((8, len(frames)), np.nan)
            surroundings = np.hstack([states[:, :3], _TESLA * self._environment.field(t, self._degree)])
            truth = {"time_ns": frames * self._period_ns}
            truth |= zip((*QUATERNION, "rate_x", "rate_y", "rate_z", "pointing_error"), motion, strict=True)
            truth |= spread_axes("position", states[1:, :3])
            given, due = [], []
            if self._scenario.actuators:
                truth["eclipse"] = self._eclipsed(t[1:], states[1:])
            for twin in self.sensors.values():
                scene, when = self._scene(twin, frames, states[1:])
                given.append(twin.prepare(scene, twin.draw(scene)))
                due.append(when)
                truth |= twin.columns
            constants = (self._body, *self._state.values(), self._devices, self._rows)
            memory: tuple[Array, ...] = (
                *constants,
                frames,
                np.ascontiguousarray(surroundings),
                _stacked(given),
                np.array(due),
                motion,
            )
            actuators, targets = self._actuators, self._targets.axes(truth["time_ns"], states[1:])
            memory += (actuators.drives, actuators.states, actuators.stray, actuators.luck(frames), targets)
            if self._torque:
                self._torque.look(edges_ns, states)
            stepped = self._with_simulators(step, frames, np.array(due), motion)
            state = self._state | {"drives": actuators.states}
            yield Segment(frames, {}, truth, Plant(stepped, memory, state, self._failure))
