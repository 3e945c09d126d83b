"""From a class's methods, and the host that calls them, to the parts of a task."""

import contextlib
import io as text_io
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flightsw.checks import is_uncompiled
from flightsw.classes import contract, uncompiled
from flightsw.classes.hosting import TracedStep
from flightsw.classes.uncompiled import Complain, Instance, Method
from flightsw.core.declaration import Parts
from flightsw.core.task import Vehicle
from flightsw.jit import INTERPRETED
from flightsw.jit.tracer.code.native import emit
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.tracing import Tracing
from flightsw.protocol.definition import Field, covariance_field, layout_of
from flightsw.records import Layout, filled, record, record_at, with_real

Split: TypeAlias = tuple[dict[str, Any], dict[str, Any]]
"""The settings that the code loads from the parameter table, and those that are compiled in."""

# The host is compiled for each size, so there are few.
_TELEMETRY_ROOM = (48, 160, 512, 8192)


@dataclass(frozen=True)
class Report:
    """The last method. It writes the fields, and then the covariance of the `errors`, to `io.numbers`."""

    method: Method
    fields: Sequence[Field]
    errors: Sequence[str] = ()

    @property
    def sent(self) -> tuple[Field, ...]:
        return (*self.fields, *([covariance_field(len(self.errors))] if self.errors else []))

    @property
    def count(self) -> int:
        return sum(field.count for field in self.sent)


@dataclass(frozen=True)
class Plan:
    """`state` and `settings` are the host's own. `report` is given the shapes of the instance's attributes."""

    host: Any
    methods: Sequence[Method]
    io: Mapping[str, Any]
    state: Mapping[str, Any]
    settings: Mapping[str, Any]
    report: Callable[[contract.Shapes], Report]
    parts: Parts


class Built(NamedTuple):
    step: Any
    state: Layout
    report: Report


def _rehearsed_shapes(
    instance: Instance, wanted: Sequence[str], io: Layout, settings: Any, names: list[str]
) -> contract.Shapes:
    """Start the class and step it once, on made-up values, where it cannot be traced."""
    ports, hook = np.zeros(1, io)[0], sys.breakpointhook
    ports.q[3], ports.dt[0] = 1.0, 1.0
    if "covariance" in (io.names or ()):
        ports.covariance[:] = 1e-4 * np.eye(3)
    sys.breakpointhook = lambda *args, **options: None
    try:
        with contextlib.redirect_stdout(text_io.StringIO()), np.errstate(all="ignore"):
            for number in (0, 2):
                with contextlib.suppress(Exception):
                    instance.call(number, ports, settings, names)
    finally:
        sys.breakpointhook = hook
    shapes = {}
    for name in wanted:
        with contextlib.suppress(Exception):
            shapes[name] = np.array(getattr(instance.object, name) + np.zeros(()), float).shape
    return shapes


def _settings(plan: Plan, report: Report, table: Mapping[str, Any]) -> dict[str, Any]:
    at = sum(field.count for field in report.fields) if report.errors else -1
    return {"host": filled(**plan.settings, report=len(plan.methods), count=report.count, covariance_at=at)[0], **table}


def _build(kind: type, plan: Plan, split: Split, real: Layout, complain: Complain) -> Built:
    table, constants = split
    own, io, in_python = with_real(filled(**table), real), with_real(record(**plan.io), real), is_uncompiled()
    tracing = Tracing(kind, own.dtype if table else np.dtype([]), constants, lenient=in_python)
    wanted = ("q", "rate", "bias", "P", *contract.listed(kind, "telemetry"), *contract.listed(kind, "errors"))
    try:
        tracing.add(plan.methods, io)
        shapes: contract.Shapes = tracing.shapes(wanted)
    except Refusal:
        if not in_python:
            raise
        shapes = _rehearsed_shapes(Instance(kind, plan.methods, constants), wanted, io, own[0], list(table))
    report = plan.report(shapes)
    room = next((room for room in _TELEMETRY_ROOM if report.count < room), report.count + 1)
    common = {"called": "i8", "io": io, **plan.state, "number": record(value="f8")}
    # The host sees the telemetry as one array, which `spare` fills out.
    head = with_real(record(**common, numbers=("f8", room)), real)
    out = {"out": layout_of(report.sent)} if report.count else {}
    state = with_real(record(**common, **out, spare=("f8", room - report.count)), real)
    fields: Any = head.fields
    placed = {name: (io[name], fields["io"][1] + fields["io"][0].fields[name][1]) for name in plan.io}
    view = record_at(placed | {"numbers": fields["numbers"]}, head.itemsize)
    settings = with_real(filled(**_settings(plan, report, table)), real).dtype
    heads, methods = (head, record(host=settings["host"])), [*plan.methods, report.method]
    host = getattr(plan.host, "single", plan.host) if real.itemsize == 4 else plan.host
    if in_python:
        step = uncompiled.hosted_step(host, heads, view, lambda: Instance(kind, methods, constants), complain)
        return Built(step, state, report)
    tracing.add([report.method], view)
    emitted = emit(tracing.programs(), state, view, settings, real)
    return Built(TracedStep(host, heads, emitted.text), emitted.state, report)


def booter(kind: type, plan_for: Callable[[type, Vehicle], Plan], complain: Complain) -> Callable[..., Parts]:
    """The `boot` of a class's declaration. It raises Refusal."""
    built: dict[Any, Built] = {}

    def boot(options: Any, vehicle: Vehicle) -> Parts:
        plan, (table, constants) = plan_for(kind, vehicle), contract.split_settings(kind, options)
        try:
            return parts(plan, (table, constants), vehicle)
        except Refusal:
            # A float may set a length, or go to a function that has no traced form. Then all are compiled in.
            if not table:
                raise
        fixed = {name: value if value.ndim else float(value) for name, value in table.items()}
        return parts(plan, ({}, constants | fixed), vehicle)

    def parts(plan: Plan, split: Split, vehicle: Vehicle) -> Parts:
        table, constants = split
        # A campaign or a tuning makes many loads, which differ only in numbers that the code loads.
        devices = [
            (name, type(d), d.value_count, d.unit_length, d.command_packet) for name, d in vehicle.sensors.items()
        ]
        key = (
            *devices,
            vehicle.real,
            pickle.dumps(constants),
            repr((plan.state, list(plan.settings))),
            is_uncompiled(),
        )
        if key not in built or INTERPRETED:
            built[key] = _build(kind, plan, split, vehicle.real, complain)
        step, state, report = built[key]
        own = {"step": step, "state": state, "telemetry": report.fields, "errors": report.errors}
        return {**plan.parts, **own, "settings": _settings(plan, report, table)}

    return boot
