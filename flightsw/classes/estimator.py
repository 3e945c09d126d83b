"""An estimator class: which of its methods has each reading, and what is sent down of its attributes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.classes import contract, estimator_host, surroundings
from flightsw.classes.contract import Shapes, Source, array_of, number_of, refusal
from flightsw.classes.hosted import Plan, Report
from flightsw.classes.uncompiled import Method
from flightsw.core.bus import reading_layout, sensor_room
from flightsw.core.task import Vehicle
from flightsw.devices import AttitudeSensor, Gyro, Photodiodes, Sensor, VectorSensor
from flightsw.devices.sensor import MountedSensor
from flightsw.jit.tracer.refusal import Refusal
from flightsw.models.rigid_body import ACTUATION

_TIME = {"t": number_of("t")}
_USUAL = ("attitude", "rate", "bias")
_RETURNS = "an update returns nothing, (innovation, its covariance) or (innovation, its covariance, used)"


def _sensor_number(numbers: list[int]) -> Source:
    """Chosen among constants, so that it can index a list."""

    def number(io: Any) -> int:
        for candidate in numbers[1:]:
            if io.sensor[0] == candidate:
                return candidate
        return numbers[0]

    return number


def _note_result(io: Any, result: Any, in_body_axes: bool, directions: list[int]) -> None:
    io.verdict[:], io.innovation[:], io.variance[:], io.square[0] = (1, 0), 0.0, 0.0, 0.0
    if result is None:
        return
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise Refusal(_RETURNS)
    innovation, covariance = np.ravel(result[0]) * 1.0, np.asarray(result[1]) * 1.0
    size = len(innovation)
    if np.shape(covariance) not in ((size, size), (size,), ()):
        raise Refusal(f"the innovation has {size} numbers, and its covariance has shape {covariance.shape}")
    covariance = covariance if np.ndim(covariance) == 2 else np.eye(size) * covariance
    io.verdict[0] = len(result) == 2 or bool(result[2])
    try:
        io.square[0] = innovation @ np.linalg.solve(covariance, innovation)
    except np.linalg.LinAlgError:
        return
    io.verdict[1] = 2 if size == 3 and io.sensor[0] in directions else size
    if size == 3 and in_body_axes:
        axes = np.array(io.axes, float)
        io.innovation[:], io.variance[:] = axes @ innovation, ((axes @ covariance) * axes).sum(axis=1)
    else:
        io.innovation[:size], io.variance[:size] = innovation[:3], np.diag(covariance)[:3]


def _is_raw(sensor: Sensor, method: str) -> bool:
    """Photodiodes give their own update each cell's light, and `update_vector` the Sun's direction."""
    return isinstance(sensor, Photodiodes) and method != "update_vector"


def _update(kind: type, method: str, sensors: dict[int, Sensor], asked: set[str]) -> Method:
    first = next(iter(sensors.values()))
    raw = _is_raw(first, method)
    formed = isinstance(first, Photodiodes) and not raw
    mounted, count = formed or isinstance(first, MountedSensor), 3 if formed else first.value_count
    offered = {"measured": array_of("measured", count), "sensor": _sensor_number(list(sensors))}
    offered |= {"covariance": lambda io: io.noise[0] * np.eye(count)} if raw else {}
    offered |= {"reference": array_of("reference")} if first.paired_packet else {}
    offered |= {"covariance": array_of("covariance")} if mounted else {}
    call = contract.caller(kind, method, offered | _TIME | surroundings.SOURCES, asked)
    directions = [
        number
        for number, sensor in sensors.items()
        if getattr(sensor, "direction", not raw and isinstance(sensor, Photodiodes))
    ]
    return contract.located(
        kind, method, lambda instance, io: _note_result(io, call(instance, io), mounted, directions)
    )


def _method_for(kind: type, name: str, sensor: Sensor) -> str | None:
    general = (
        "vector"
        if isinstance(sensor, VectorSensor | Photodiodes)
        else "attitude"
        if isinstance(sensor, AttitudeSensor)
        else name
    )
    methods = (f"update_{suffix.replace('-', '_')}" for suffix in (name, general))
    return next((method for method in methods if contract.has_method(kind, method)), None)


def _error_states(kind: type, shapes: Shapes) -> list[str]:
    """A name for each row of P that is to be sent, in P's order."""
    if "P" not in shapes:
        return []
    shape = shapes["P"]
    if shape is None or len(shape) != 2 or shape[0] != shape[1] or shape[0] < 3:
        raise refusal(
            kind, "start", f"self.P has shape {shape}", "It is a square covariance, of at least the attitude."
        )
    second = "rate" if "rate" in shapes and "bias" not in shapes else "bias"
    given = contract.listed(kind, "errors") or ["attitude", second][: 1 + (shape[0] >= 6 and second in shapes)]
    sizes = {name: 3 if name in _USUAL else math.prod(shapes.get(name) or ()) for name in given}
    loose = [name for name in given if name not in (*_USUAL, *shapes) and name[-2:] not in ("_x", "_y", "_z")]
    spare = shape[0] - sum(sizes.values())
    if loose and spare > 0 and spare % len(loose) == 0:
        sizes |= dict.fromkeys(loose, 1 + spare // len(loose))
    names = [column for name, size in sizes.items() for column in p.Field(name, count=size).columns]
    if hasattr(kind, "errors") and (len(names) != shape[0] or not {f"attitude_{a}" for a in "xyz"} <= set(names)):
        problem = f"errors names {len(names)} states ({', '.join(names)}), and self.P has {shape[0]}"
        raise refusal(kind, "start", problem, 'List them all, as in errors = ("attitude", "bias", "scale").')
    return names


def _report(kind: type, shapes: Shapes) -> Report:
    # A single number of this name is a sampling rate.
    shapes = {name: shape for name, shape in shapes.items() if (name, shape) != ("rate", ())}
    for name, size in (("q", 4), ("rate", 3), ("bias", 3)):
        if shapes.get(name, None if name == "q" else (size,)) not in ((size,), (size, 1), (1, size)):
            found = f"has shape {shapes[name]}" if shapes.get(name) is not None else "is not given any numbers"
            raise refusal(kind, "start", f"self.{name} {found}", f"In an estimator it has shape {(size,)}.")
    states = _error_states(kind, shapes)
    order = [states.index(f"attitude_{axis}") for axis in "xyz" if states]
    order += [row for row in range(len(states)) if row not in order]
    rows, columns = (np.array(order, int)[index] for index in np.tril_indices(len(states)))
    estimated = [name for name in contract.listed(kind, "errors") if shapes.get(name) is not None]
    names = [n for n in dict.fromkeys(estimated + contract.listed(kind, "telemetry")) if n not in ("q", *_USUAL)]
    fields = contract.telemetry_fields(kind, shapes, names, ["covariance"])
    sizes, usual = [(field.name, field.count) for field in fields], estimator_host.USUAL_NUMBERS
    at = usual + sum(field.count for field in fields)

    def report(instance: Any, io: Any) -> None:
        q, bias = np.array(instance.q, float).ravel(), getattr(instance, "bias", None)
        rate = getattr(instance, "rate", None)
        io.q[:] = q / np.sqrt(q @ q)
        if bias is not None:
            io.bias[:] = np.ravel(bias)
        io.rate[:] = io.rate - io.bias if rate is None or not np.ndim(rate) else np.ravel(rate)
        contract.send_attributes(instance, sizes, io.numbers[usual:])
        if states:
            covariance = np.asarray(instance.P)
            io.numbers[at : at + len(rows)] = covariance[rows, columns]
            # An element that is not finite reaches the diagonal within a step.
            variances = np.diag(covariance)[order]
            if not (np.isfinite(variances.sum()) and np.all(variances >= 0)):
                raise FloatingPointError("a variance in self.P is negative, or is not finite")

    return Report(report, (*p.ATTITUDE_FIELDS, *fields), [states[row] for row in order])


def plan(kind: type, vehicle: Vehicle) -> Plan:
    """Raises Refusal."""
    asked: set[str] = set()
    start = contract.caller(kind, "start", {"q": array_of("q"), "covariance": array_of("covariance"), **_TIME}, asked)
    observed = any(isinstance(s, VectorSensor | AttitudeSensor | Photodiodes) for s in vehicle.sensors.values())
    acquires = observed or bool(asked - {"t"})
    offered = {"dt": number_of("dt"), "torque": array_of("torque"), **_TIME}
    if vehicle.sensors_of(Gyro):
        offered["rate"] = array_of("rate")
    elif contract.parameters_of(kind, "predict").get("rate"):
        raise refusal(kind, "predict", "predict asks for rate, and the scenario has no gyro")
    methods: list[Callable[..., Any]] = [contract.booting(kind, start), start]
    methods.append(contract.caller(kind, "predict", offered, asked))
    served: dict[str, dict[int, Sensor]] = {}
    for number, (name, sensor) in enumerate(vehicle.sensors.items()):
        if sensor.packet and (method := _method_for(kind, name, sensor)):
            served.setdefault(method, {})[number] = sensor
    if not served and (
        unused := [name for name in dir(kind) if name.startswith("update") and contract.has_method(kind, name)]
    ):
        names = ", ".join(f"update_{name}" for name in ("vector", "attitude", *vehicle.sensors))
        raise refusal(
            kind, unused[0], f"no sensor's readings would reach {unused[0]}", f"An update is one of: {names}."
        )
    updates = np.zeros(sensor_room(len(vehicle.sensors)), estimator_host.UPDATE)
    for method, sensors in served.items():
        own: set[str] = set()
        methods.append(_update(kind, method, sensors, own))
        needs = ("reference" in own, not own.isdisjoint(surroundings.SOURCES))
        for number, sensor in sensors.items():
            variance = sensor.noise**2 if isinstance(sensor, Photodiodes) else 0.0
            updates[number] = (len(methods) - 1, *needs, _is_raw(sensor, method), variance)
        asked |= own
    around, reading = surroundings.surroundings(asked, vehicle), reading_layout(vehicle.widest_reading)
    return Plan(
        estimator_host.host_for(around.locate),
        methods,
        estimator_host.io_fields(*reading["value"].shape),
        {"reading": reading, **estimator_host.STATE},
        {"updates": updates, "uses_gyro": "rate" in asked, **around.settings},
        lambda shapes: _report(kind, shapes),
        {"needs": (*["acquisition"] * acquires, *around.needs), "provides": ACTUATION},
    )
