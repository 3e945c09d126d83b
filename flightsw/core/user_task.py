"""From a user's step function, record and dataclass to a task like any other."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from flightsw.checks import LoadError
from flightsw.core.task import Stage, Task, Vehicle
from flightsw.devices import Actuator, AngleSensor
from flightsw.devices.single_axis import COMMAND
from flightsw.jit import entry
from flightsw.protocol.definition import Field, layout_of
from flightsw.records import Array, Layout, Record, filled, record

Step: TypeAlias = Callable[[Record, Record, Record], int]

_NUMBERS = frozenset(map(np.dtype, ("?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")))


@dataclasses.dataclass(frozen=True, eq=False)
class UserTask:
    """It serves as its own recipe's `build`. `task` lacks only what depends on the scenario."""

    function: Step
    options: type
    task: Task

    @property
    def name(self) -> str:
        return self.function.__name__

    def __call__(self, options: Any, vehicle: Vehicle) -> Task:
        values = {f.name: _setting(f, getattr(options, f.name), vehicle) for f in dataclasses.fields(options)}
        if self.task.stage == Stage.CONTROL and "actuator" not in values:
            values["actuator"] = vehicle.only(Actuator)[0]
        single_axis = any(isinstance(sensor, AngleSensor | Actuator) for sensor in vehicle.sensors.values())
        provides = self.task.provides if single_axis else {}
        return dataclasses.replace(self.task, settings=filled(**values), provides=provides)


def _setting(field: dataclasses.Field[Any], value: Any, vehicle: Vehicle) -> Any:
    if isinstance(value, str):
        if value not in vehicle.sensors:
            raise LoadError(f"{field.name} must name a sensor ({', '.join(vehicle.sensors)}), and is {value!r}")
        return list(vehicle.sensors).index(value)
    array = np.asarray(value)
    if array.dtype not in _NUMBERS or not array.size:
        raise LoadError(f"{field.name} must be a number, a tuple of numbers or a sensor's name, and is {value!r}")
    # A default written as 1 must not make the field an integer.
    return array.astype(float) if "float" in str(field.type) else array


def _holds_numbers(layout: Layout) -> bool:
    base = layout.base
    return all(_holds_numbers(base[name]) for name in base.names) if base.names else base in _NUMBERS


def _refuse_names(what: str, names: Sequence[str], taken: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if name in (*taken, *names[:index]):
            raise ValueError(f"{what} cannot be called {name!r}: that name is taken")


def declare(
    step: Any,
    stage: Stage,
    state: Layout | None,
    options: type,
    telemetry: Sequence[Field],
    single_axis_sections: Mapping[str, Array],
    errors: Sequence[str] = (),
    needs: tuple[str, ...] = (),
) -> UserTask:
    """Raises TypeError or ValueError, with a message for the user."""
    function = getattr(step, "py_func", step)
    if not inspect.isfunction(function) or len(inspect.signature(function).parameters) != 3:
        raise TypeError("a step is a function of (bus, state, settings)")
    if not (isinstance(options, type) and dataclasses.is_dataclass(options)):
        raise TypeError("settings must be a class under @dataclass")
    if state is not None and not (isinstance(state, np.dtype) and state.names and _holds_numbers(state)):
        raise TypeError('state must be a record of numbers, such as record(count="i8", total=("f8", 3))')
    if not isinstance(telemetry, Sequence) or not all(isinstance(field, Field) for field in telemetry):
        raise TypeError('telemetry must be a list of fields, such as [Field("angle", unit="rad")]')
    fields = tuple(telemetry)
    own = {name: state[name] for name in state.names or ()} if state is not None else {}
    added = {"out": layout_of(fields)} if fields else {}
    if stage == Stage.CONTROL:
        added["actuation"] = COMMAND.layout
    _refuse_names("a setting", [field.name for field in dataclasses.fields(options)], ("type", "schedule"))
    _refuse_names("a telemetry field", [field.name for field in fields], ("t", "time_ns"))
    _refuse_names("a field of the state", list(own), list(added))
    task = Task(
        step=entry(function),
        stage=stage,
        state=record(**own, **added),
        telemetry=fields,
        errors=tuple(errors),
        provides=single_axis_sections,
        needs=needs,
    )
    return UserTask(function, options, task)
