"""What estimator and controller classes have in common: their names, settings, parameters and telemetry."""

import dataclasses
import inspect
import math
import re
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from flightsw.classes.uncompiled import Method
from flightsw.jit.tracer.refusal import Refusal
from flightsw.protocol.definition import Field
from flightsw.records import Array

Shapes: TypeAlias = Mapping[str, tuple[int, ...] | None]
Source: TypeAlias = Callable[[Any], Any]
"""Gives a parameter's value from `io`. Like every function of `io`, it is traced as the class's own code is."""


def is_task_class(value: Any) -> bool:
    return (
        isinstance(value, type)
        and has_method(value, "start")
        and any(has_method(value, m) for m in ("predict", "control"))
    )


def has_method(kind: type, name: str) -> bool:
    return callable(getattr(kind, name, None))


def name_of(kind: type) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_+", "-", kind.__name__.strip("_")).lower()


def place_of(kind: type, method: str = "start") -> tuple[str, int]:
    code = getattr(inspect.unwrap(getattr(kind, method)), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else (kind.__module__, 1)


def refusal(kind: type, method: str, problem: str, remedy: str = "") -> Refusal:
    made = Refusal(problem, remedy)
    made.places.append(place_of(kind, method))
    return made


def _annotations(kind: type) -> dict[str, str]:
    found = {name: hint for base in reversed(kind.__mro__) for name, hint in inspect.get_annotations(base).items()}
    return {name: hint.__name__ if isinstance(hint, type) else str(hint) for name, hint in found.items()}


def _setting_type(hint: str, default: Any) -> Any:
    """As a scenario's table gives it. None for what a scenario cannot give."""
    if default is dataclasses.MISSING:
        return None
    if isinstance(default, bool | np.bool_ | str):
        return str if isinstance(default, str) else bool
    if isinstance(default, int | float | np.number):
        return float if "float" in hint or isinstance(default, float | np.floating) else int
    if isinstance(default, tuple | list | np.ndarray) and type(default) in (tuple, list, np.ndarray) and len(default):
        kinds = {_setting_type(hint, item) for item in default}
        kinds = kinds - {int} if float in kinds else kinds
        return tuple[(kinds.pop(),) * len(default)] if len(kinds) == 1 and None not in kinds else None  # type: ignore[misc]
    return None


def _as_type(kind: Any, value: Any) -> Any:
    return tuple(_as_type(typing.get_args(kind)[0], item) for item in value) if typing.get_args(kind) else kind(value)


def defaults_of(kind: type) -> dict[str, Any]:
    """Of the annotated attributes. An annotation alone only declares an attribute of the state."""
    fields = {field.name: field for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    found = {}
    for name, hint in _annotations(kind).items():
        if name in ("errors", "telemetry") or name.startswith("_") or re.search("ClassVar|Final", hint):
            continue
        default = getattr(kind, name, dataclasses.MISSING)
        if field := fields.get(name):
            made = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            default = made if field.init else dataclasses.MISSING
        if _setting_type(hint, default):
            found[name] = default
    return found


def options_of(kind: type) -> type:
    """The dataclass that a scenario fills."""
    hints, fields = _annotations(kind), []
    for name, default in defaults_of(kind).items():
        if name in ("type", "schedule", "host"):
            raise refusal(kind, "start", f"a setting cannot be called {name!r}: that name is taken", "Rename it.")
        wanted = _setting_type(hints[name], default)
        fields.append((name, wanted, dataclasses.field(default=_as_type(wanted, default))))
    return dataclasses.make_dataclass("Settings", fields, frozen=True)


def split_settings(kind: type, options: Any) -> tuple[dict[str, Array], dict[str, Any]]:
    """Floats and their arrays go in the parameter table. The rest may set shapes or loops, so are compiled in."""
    table, constants = {}, {}
    for name, default in defaults_of(kind).items():
        value = getattr(options, name)
        value = np.array(value) if isinstance(default, np.ndarray) else list(value) if type(default) is list else value
        if isinstance(value, float | np.ndarray) and np.array(value).dtype == float and not hasattr(np.record, name):
            table[name] = np.array(value)
        else:
            constants[name] = value
    return table, constants


def parameters_of(kind: type, method: str) -> dict[str, bool]:
    """Whether each is required."""
    found = list(inspect.signature(getattr(kind, method)).parameters.values())
    found = found[inspect.isfunction(inspect.getattr_static(kind, method)) :]
    return {p.name: p.default is p.empty for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def caller(kind: type, method: str, offered: Mapping[str, Source], asked: set[str]) -> Callable[[Any, Any], Any]:
    """Calls the method with the parameters that it names, which are added to `asked`."""
    wanted = parameters_of(kind, method)
    for name in wanted:
        if wanted[name] and name not in offered:
            raise refusal(
                kind, method, f"{method} cannot be given {name}", f"Here it may ask for: {', '.join(offered)}."
            )
    sources = {name: offered[name] for name in wanted if name in offered}
    asked.update(sources)
    return lambda instance, io: getattr(instance, method)(**{name: source(io) for name, source in sources.items()})


def located(kind: type, name: str, method: Method) -> Method:
    """A fault that is found only after the class's method has returned is laid at that method's line."""
    vars(method)["places"] = [place_of(kind, name)]
    return method


def array_of(name: str, count: int | None = None) -> Source:
    return lambda io: np.array(getattr(io, name)[:count], float)


def number_of(name: str) -> Source:
    return lambda io: float(getattr(io, name)[0])


def booting(kind: Any, start: Method) -> Method:
    """`__init__`, given any settings that it names, and then `start`."""
    own = kind.__init__ is not object.__init__
    wanted, settings = parameters_of(kind, "__init__") if own else {}, defaults_of(kind)
    for name in wanted:
        if wanted[name] and name not in settings:
            remedy = f"Give it a default, or make it a setting: `{name}: float = 1.0` in the class."
            raise refusal(kind, "start", f"__init__ needs {name}, and nothing can supply it", remedy)
    names = [name for name in wanted if name in settings]

    def boot(instance: Any, io: Any) -> None:
        kind.__init__(instance, **{name: getattr(instance, name) for name in names})
        start(instance, io)

    return boot


def listed(kind: type, attribute: str) -> list[str]:
    names = getattr(kind, attribute, ())
    names = names.replace(",", " ").split() if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise refusal(kind, "start", f"{attribute} must be a list of names")
    return list(dict.fromkeys(names))


def telemetry_fields(kind: type, shapes: Shapes, names: Sequence[str], taken: Collection[str]) -> list[Field]:
    fields = []
    for name in names:
        if (shape := shapes.get(name)) is None or not math.prod(shape):
            raise refusal(
                kind, "start", f"telemetry lists {name}, which holds no numbers", f"Give self.{name} a value in start."
            )
        if name in (*taken, "t", "time_ns") or hasattr(np.record, name):
            raise refusal(kind, "start", f"telemetry cannot have a field called {name}", "Rename the attribute.")
        fields.append(Field(name, count=math.prod(shape)))
    return fields


def send_attributes(instance: Any, fields: Sequence[tuple[str, int]], numbers: Any) -> None:
    """One that has no value yet goes as zeros."""
    at = 0
    for name, count in fields:
        value = getattr(instance, name, None)
        numbers[at : at + count] = 0.0 if value is None else np.ravel(value)
        at += count
