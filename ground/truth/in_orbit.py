"""What the worlds in Earth orbit share: their sensors' twins, and what each of those has to look at."""

import dataclasses
import zlib
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import CustomSensor, VectorSensor
from flightsw.records import Array
from ground.data.errors import InputError
from ground.environment.surroundings import environment_of, in_shadow
from ground.plugins import SIMULATOR_PREFIX
from ground.scenario import Scenario
from ground.scenario.worlds.sensors import SensorTruth
from ground.truth.simulators import Simulator, simulator_notes
from ground.truth.twins import TWINS
from ground.truth.twins.custom import CustomTwin
from ground.truth.twins.twin import Scene, Twin

_MODELS = ("field", "sun")
_USUAL_DEGREE = 10


class WorldInOrbit:
    takes_torque = False

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        self._scenario, self.frame_count = scenario, scenario.frame_count
        self._world, self._options = scenario.truth.world, scenario.truth.options
        self._period_ns = scenario.flight.period_ns
        self._environment = environment_of(scenario)
        self._environment.worlds += 1
        self._path = self._environment.path
        degrees = [slot.options.degree for slot in scenario.load.slots.values() if slot.type == "field"]
        self._degree = self._options.field_degree or max(degrees, default=_USUAL_DEGREE)
        self.sensors = {
            name: self._twin(name, sensor)
            for name, sensor in scenario.sensors.items()
            if name not in scenario.actuators
        }

    def _twin(self, name: str, sensor: Any) -> Twin:
        kind = CustomTwin if isinstance(sensor, CustomSensor) else TWINS.get(type(sensor))
        if kind is None:
            kinds = "gyros, vector sensors, attitude sensors, photodiodes and custom sensors"
            raise InputError(f"sensors.{name}: the {self._world} world has only {kinds}")
        truth = self._options.sensors.get(name, SensorTruth())
        for key in dataclasses.fields(truth):
            if key.name not in kind.keys and getattr(truth, key.name) != key.default:
                raise InputError(f"truth.sensors.{name}.{key.name} does not apply to this kind of sensor")
        if sensor.needs_reference or (
            sensor.supplier and self._scenario.load.slots[sensor.supplier].type not in _MODELS
        ):
            raise InputError(f'to be simulated, sensors.{name} needs a reference: "field", "sun" or a vector')
        # A stream for each name, so that adding a sensor changes no other's noise.
        random = np.random.default_rng([self._scenario.seed, zlib.crc32(name.encode())])
        try:
            twin = kind(name, sensor, truth, self._period_ns / NANOSECONDS, random)
        except ValueError as error:
            raise InputError(f"truth.sensors.{name}: {error}") from error
        if isinstance(twin, CustomTwin):
            if twin.name not in self._scenario.plugins.simulators:
                function = SIMULATOR_PREFIX + twin.name
                raise InputError(f"to be simulated, sensors.{name} needs a function {function} in a --plugin file")
            twin.simulator = Simulator(self._scenario, twin.name, sensor.value_count, self._degree)
        return twin

    def _scene(self, twin: Twin, frames: Array, states: Array) -> tuple[Scene, Array]:
        """What there is to sense in these frames, and in which a reading is due. `states` are the orbit's."""
        sensor, time_ns, due = twin.sensor, frames * self._period_ns, frames % twin.truth.every == 0
        if isinstance(twin, CustomTwin):
            twin.simulator.look(time_ns, states)
        if isinstance(twin, CustomTwin) or not sensor.paired_packet:
            return Scene(time_ns), due
        t = time_ns / NANOSECONDS - twin.truth.delay
        states = self._path(t) if twin.truth.delay else states
        environment = self._environment

        def sunlight() -> tuple[Array, Array]:
            sun = environment.sun(t, states)
            return sun, in_shadow(states[:, :3], sun)

        if not sensor.supplier:
            references = np.tile(np.array(sensor.reference, float), (len(frames), 1))
        elif (slot := self._scenario.load.slots[sensor.supplier]).type == "field":
            degree = self._options.field_degree or slot.options.degree
            (references,) = environment.shared(("field", degree), t, lambda: (environment.field(t, degree),))
        else:
            references, dark = environment.shared("sun", t, sunlight)
            if isinstance(sensor, VectorSensor):
                due &= ~dark
        return Scene(time_ns, references, states[:, :3]), due

    def findings(self) -> dict[str, Any]:
        # No error, because a scenario that removes a sensor still inherits its truth.
        absent = [name for name in self._options.sensors if name not in self._scenario.sensors]
        notes = [f"truth.sensors.{name} was not used: there is no such sensor" for name in absent]
        return {"notes": notes + simulator_notes(self._scenario, self.takes_torque)}
