"""A user's own parts of the truth: plain Python functions, whose parameters are filled by name."""

import inspect
import zlib
from collections.abc import Callable
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import CustomSensor
from flightsw.records import Array
from ground.data.errors import RunError
from ground.environment.surroundings import environment_of, in_shadow
from ground.plugins import SIMULATOR_PREFIX
from ground.scenario import Scenario

TORQUE: Final = "torque"
_OFFERED = ("t", "q", "rate", "position", "velocity", "sun_direction", "model_field", "eclipse", "random")


class Simulator:
    """The function `simulate_NAME`, which gives `count` numbers. Call `look`, and then it, for each frame."""

    def __init__(self, scenario: Scenario, name: str, count: int, field_degree: int) -> None:
        self._function: Callable[..., Any] = scenario.plugins.simulators[name]
        self._name, self._count, self._degree = SIMULATOR_PREFIX + name, count, field_degree
        self._environment, self._stream = environment_of(scenario), (scenario.seed, zlib.crc32(name.encode()))
        parameters = inspect.signature(self._function).parameters.values()
        for parameter in parameters:
            if parameter.name not in _OFFERED and parameter.default is parameter.empty:
                raise self._place().refusal(
                    f"{self._name} asks for {parameter.name}", f"It may ask for: {', '.join(_OFFERED)}."
                )
        self._asked = [parameter.name for parameter in parameters if parameter.name in _OFFERED]

    def _place(self, error: Exception | None = None) -> Any:
        from ground.plugins.places import place_of, raised_at

        return (error and raised_at(error)) or place_of(inspect.unwrap(self._function))

    def look(self, time_ns: Array, states: Array) -> None:
        """Work out the surroundings at these times and states of the orbit."""
        t = time_ns / NANOSECONDS
        self._time_ns, self._around = time_ns, {"t": t, "position": states[:, :3], "velocity": states[:, 3:]}
        if "sun_direction" in self._asked or "eclipse" in self._asked:
            sun = self._environment.sun(t, states)
            self._around |= {"sun_direction": sun, "eclipse": in_shadow(states[:, :3], sun)}
        if "model_field" in self._asked:
            self._around["model_field"] = self._environment.field(t, self._degree)

    def __call__(self, row: int, q: Array, rate: Array) -> Array | None:
        """Its arguments are copies, so nothing that it does to them moves the truth."""
        known = {"q": q, "rate": rate} | {name: values[row] for name, values in self._around.items()}
        arguments = {name: known[name].copy() for name in self._asked if name in known}
        if "random" in self._asked:
            # A stream for each frame, so that a run which resumes from a checkpoint draws the same numbers.
            arguments["random"] = np.random.default_rng([*self._stream, int(self._time_ns[row])])
        try:
            given = self._function(**arguments)
            numbers = None if given is None else np.array(given, float).ravel()
            if numbers is not None and len(numbers) != self._count:
                raise ValueError(f"it must return {self._count} numbers or None, and returned {len(numbers)}")
        except Exception as error:  # The user's code may raise anything.
            problem = f"at {known['t']:g} s, {self._name} failed with {type(error).__name__}: {error}"
            raise RunError(str(self._place(error).refusal(problem))) from error
        return numbers


def simulator_notes(scenario: Scenario, takes_torque: bool) -> list[str]:
    """A function that changes the truth, or that was meant to and does not, should not go unremarked."""
    sensors = {name.replace("-", "_") for name, sensor in scenario.sensors.items() if isinstance(sensor, CustomSensor)}
    notes = []
    for name in sorted(scenario.plugins.simulators.keys() - sensors):
        if name != TORQUE:
            notes.append(f"{SIMULATOR_PREFIX}{name} was not used: there is no custom sensor called {name}")
        elif takes_torque:
            notes.append(f"the truth has the torque of {SIMULATOR_PREFIX}{name}")
        else:
            notes.append(f'{SIMULATOR_PREFIX}{name} was not used: only truth.world = "rigid" takes a torque')
    return notes
