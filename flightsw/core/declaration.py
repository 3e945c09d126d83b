"""From a step function, a record and a dataclass to a task. Built-in tasks and users' are declared alike."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from flightsw.checks import LoadError
from flightsw.core.task import NoOptions, Stage, Step, Task, Vehicle
from flightsw.devices import Actuator, AngleSensor
from flightsw.devices.actuators import AxialActuator
from flightsw.devices.photodiodes import photodiode_sections
from flightsw.devices.single_axis import COMMAND
from flightsw.jit import entry
from flightsw.jit.decorators import in_precision
from flightsw.protocol.definition import Field, covariance_field, layout_of
from flightsw.records import Layout, filled, record, with_real

Parts: TypeAlias = dict[str, Any]
"""Fields of a `Task`, by name."""

_NUMBERS = frozenset(map(np.dtype, ("?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")))
# A single axis's estimate, and the last command of its controller.
_POINTING = {"pointing": filled(time_ns=0, angle=0.0, rate=0.0, disturbance=0.0, command=0.0)}
# Tasks that have one function share its code.
_compiled = functools.lru_cache(maxsize=256)(entry)


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """A kind of task. A scenario fills the dataclass `options`, and `model` from its `[model]` table.

    `task` is as it was declared: `boot(options, vehicle)` may yet replace any of its parts.
    """

    function: Step
    task: Task
    options: type
    model: type | None
    boot: Callable[[Any, Vehicle], Parts] | None

    @property
    def name(self) -> str:
        return self.function.__name__

    def build(self, options: Any, vehicle: Vehicle) -> Task:
        """Raises ValueError if it cannot fly on this vehicle."""
        if self.model and not isinstance(vehicle.model, self.model):
            raise LoadError("it needs a [model] table of its own kind")
        # Made afresh, because a scenario's reader leaves defaults on the class, where vars() would miss them.
        parts = dict(self.boot(dataclasses.replace(options), vehicle)) if self.boot else {}
        kinds = {field.name: str(field.type) for field in dataclasses.fields(options)}
        values = parts.pop("settings", {name: getattr(options, name) for name in kinds})
        values = {name: _setting(name, kinds.get(name, ""), value, vehicle) for name, value in values.items()}
        if "step" in parts and not hasattr(parts["step"], "library"):
            parts["step"] = _compiled(_function_of(parts["step"]))
        task = _completed(dataclasses.replace(self.task, **parts))
        if task.stage == Stage.CONTROL and (vehicle.sensors_of(AxialActuator) or "guidance" in task.needs):
            task = dataclasses.replace(task, needs=(*task.needs, "actuator-monitor", "guidance"))
        elif task.stage == Stage.CONTROL and "actuator" not in values:
            values["actuator"] = vehicle.only(Actuator)[0]
        single_axis = any(isinstance(sensor, AngleSensor | Actuator) for sensor in vehicle.sensors.values())
        shared = _POINTING if single_axis and Stage.ESTIMATE <= task.stage <= Stage.CONTROL else {}
        if Stage.ACQUIRE <= task.stage <= Stage.MONITOR:
            shared = shared | photodiode_sections(vehicle.sensors.values())
        return dataclasses.replace(
            task,
            step=in_precision(task.step, vehicle.real),
            state=with_real(task.state, vehicle.real),
            settings=with_real(filled(**values), vehicle.real),
            provides={name: with_real(content, vehicle.real) for name, content in {**shared, **task.provides}.items()},
        )


def task(
    *,
    state: Layout | None = None,
    settings: type = NoOptions,
    telemetry: Sequence[Field] = (),
    stage: Stage = Stage.SUPERVISE,
    boot: Callable[[Any, Vehicle], Parts] | None = None,
    model: type | None = None,
    **parts: Any,
) -> Callable[[Step], Declaration]:
    """Make a step a task, which by default runs after the estimator. It bears the function's name.

    `state` is a `record`, which starts as zeros and gains the field `out` for the `telemetry`.
    `settings` is a dataclass that the scenario fills. A string in it names a sensor, and arrives as its number.
    `boot(settings, vehicle)` returns arguments that depend on the scenario, with `settings` as a dict of values.
    """

    def declare(step: Step) -> Declaration:
        function = _function_of(step)
        if not (isinstance(settings, type) and dataclasses.is_dataclass(settings)):
            raise TypeError("settings must be a class under @dataclass")
        _refuse_names("a setting", [field.name for field in dataclasses.fields(settings)], ("type", "schedule"))
        declared = Task(step=_compiled(function), stage=stage, state=state, telemetry=telemetry, **parts)  # type: ignore[arg-type]
        _completed(declared)  # so that a mistake is found at the decorator's line
        return Declaration(function, declared, settings, model, boot)

    return declare


def _function_of(step: Any) -> Any:
    function = getattr(step, "py_func", step)
    if not inspect.isfunction(function) or len(inspect.signature(function).parameters) != 3:
        raise TypeError("a step is a function of (bus, state, settings)")
    return function


def _setting(name: str, kind: str, value: Any, vehicle: Vehicle) -> Any:
    if isinstance(value, str):
        if value not in vehicle.sensors:
            raise LoadError(f"{name} must name a sensor ({', '.join(vehicle.sensors)}), and is {value!r}")
        return list(vehicle.sensors).index(value)
    array = np.asarray(value)
    if not (_holds_numbers(array.dtype) and array.size):
        raise LoadError(f"{name} must be a number, a tuple of numbers or a sensor's name, and is {value!r}")
    # A default written as 1 must not make the field an integer.
    return array.astype(float) if "float" in kind else array


def _holds_numbers(layout: Layout) -> bool:
    base = layout.base
    return all(_holds_numbers(base[name]) for name in base.names) if base.names else base in _NUMBERS


def _refuse_names(what: str, names: Sequence[str], taken: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if name in (*taken, *names[:index]):
            raise ValueError(f"{what} cannot be called {name!r}: that name is taken")


def _completed(task: Task) -> Task:
    """With the fields that its telemetry, errors and commands need. Raises TypeError or ValueError, for the user."""
    state: Any = task.state
    if state is not None and not (isinstance(state, np.dtype) and state.names and _holds_numbers(state)):
        raise TypeError('state must be a record of numbers, such as record(count="i8", total=("f8", 3))')
    if not isinstance(task.telemetry, Sequence) or not all(isinstance(field, Field) for field in task.telemetry):
        raise TypeError('telemetry must be a list of fields, such as [Field("angle", unit="rad")]')
    fields = (*task.telemetry, *([covariance_field(len(task.errors))] if task.errors else []))
    own = {name: state[name] for name in state.names or ()} if state is not None else {}
    added = {"out": layout_of(fields)} if fields else {}
    # A task may see its telemetry under other names, such as one array for many fields.
    if "out" in own and fields and own["out"].names and own["out"].itemsize == added["out"].itemsize:
        del added["out"]
    if task.stage == Stage.CONTROL and own.get("actuation") != COMMAND.layout:
        added["actuation"] = COMMAND.layout
    _refuse_names("a telemetry field", [field.name for field in fields], ("t", "time_ns"))
    _refuse_names("a field of the state", list(own), list(added))
    return dataclasses.replace(task, state=record(**own, **added), telemetry=fields, errors=tuple(task.errors))
