"""From a scenario's name or file to a validated `Scenario`."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from flightsw.core import registry
from flightsw.core.declaration import Declaration
from flightsw.core.load import Slot
from flightsw.core.task import Schedule
from flightsw.devices import ACTUATOR_KINDS, KINDS, Sensor
from ground.data.errors import InputError, unknown
from ground.plugins import Plugin, Plugins, load_plugins
from ground.scenario.commands import check_commands
from ground.scenario.convert import choose, convert, table_at
from ground.scenario.dispersions import disperse
from ground.scenario.document import Document, Source, override, read_document, source_files
from ground.scenario.extremes import naming_extremes
from ground.scenario.faults import check_faults
from ground.scenario.schema import SCENARIO_FORMAT, FixedKeys, Scenario, Truth
from ground.scenario.worlds import WORLDS

_STAR_BATCH = 2048
_OPEN_TABLES = ("sensors", "actuators", "model", "estimators", "tasks", "truth")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,31}")


def load_scenario(
    source: Source,
    settings: Mapping[str, Any] | None = None,
    *,
    estimator: str | None = None,
    seed: int | None = None,
    plugins: Sequence[Plugin] = (),
) -> Scenario:
    """Read a built-in scenario, a TOML file or a dict. `settings` maps dotted keys to values, as `--set` does.

    Raises `InputError`, with a message for the user, if anything in it is wrong.
    """
    loaded = load_plugins(plugins)
    document = _changed(_with_plugins(read_document(source), loaded), settings, estimator, seed)
    return scenario_from(document, loaded, tuple(source_files(source)))


def vary(
    scenario: Scenario,
    settings: Mapping[str, Any] | None = None,
    *,
    estimator: str | None = None,
    seed: int | None = None,
) -> Scenario:
    """The scenario as `load_scenario` would have given it with these further changes."""
    varied = scenario_from(_changed(scenario.origin, settings, estimator, seed), scenario.plugins, scenario.files)
    return dataclasses.replace(varied, track=scenario.track) if scenario.track else varied


def _changed(
    document: Document, settings: Mapping[str, Any] | None, estimator: str | None, seed: int | None
) -> Document:
    chosen = {"flight.estimator": estimator, "seed": seed}
    for key, value in {**(settings or {}), **{k: v for k, v in chosen.items() if v is not None}}.items():
        document = override(document, key, value)
    return document


def _with_plugins(document: Document, plugins: Plugins) -> Document:
    """A plug-in that the scenario does not mention is added, and such an estimator becomes the main one.

    So does a class that the scenario only gives settings to, unless `[flight]` says which estimator flies.
    """
    flight = table_at(document.get("flight", {}), "flight")
    if flight.keys().isdisjoint(("estimator", "standby")):
        for name, table in reversed(table_at(document.get("estimators", {}), "estimators").items()):
            if hasattr(plugins.estimators.get(str(table_at(table, f"estimators.{name}").get("type", name))), "kind"):
                document = override(document, "flight.estimator", name)
    for where, declarations in (("tasks", plugins.tasks), ("estimators", plugins.estimators)):
        tables = table_at(document.get(where, {}), where)
        mentioned = [table_at(table, f"{where}.{name}").get("type", name) for name, table in tables.items()]
        for name in reversed([name for name in declarations if name not in mentioned]):
            document = override(document, f"{where}.{name}.type", name)
            if where == "estimators":
                document = override(document, "flight.estimator", name)
    return document


def scenario_from(origin: Document, plugins: Plugins, files: tuple[Path, ...] = ()) -> Scenario:
    """Validate a document."""
    with naming_extremes(origin):
        return _validated(disperse(origin), origin, plugins, files)


def _validated(document: Document, origin: Document, plugins: Plugins, files: tuple[Path, ...]) -> Scenario:
    declarations = {**plugins.estimators, **plugins.tasks}
    if document.get("format", SCENARIO_FORMAT) != SCENARIO_FORMAT:
        raise InputError(f"the scenario has format {document['format']!r}, and this release reads {SCENARIO_FORMAT}")
    known = [*(field.name for field in dataclasses.fields(FixedKeys)), *_OPEN_TABLES, "extends", "dispersions"]
    for key in document:
        if key not in known:
            raise unknown("scenario key", key, known)
    tables = {key: table_at(document.get(key, {}), key) for key in (*_OPEN_TABLES, "flight")}
    estimators = _slots(tables["estimators"], "estimators", declarations)
    tasks = _slots(tables["tasks"], "tasks", declarations)
    for name in estimators.keys() & tasks.keys():
        raise InputError(f"{name!r} names both an estimator and a task")
    if not estimators and "estimator" not in tables["flight"]:
        raise InputError("the scenario has no estimator: add a table such as [estimators.mekf]")
    fixed = {key: value for key, value in document.items() if key not in _OPEN_TABLES}
    fixed["flight"] = {"estimator": next(iter(estimators), ""), **tables["flight"]}
    if type(epoch := fixed.get("epoch")) is date:
        fixed["epoch"] = datetime(epoch.year, epoch.month, epoch.day, tzinfo=UTC)
    keys = convert(fixed, FixedKeys, "")
    for name in (keys.flight.estimator, *keys.flight.standby):
        if name not in estimators:
            raise unknown("estimator", name, estimators)
    sensors = _devices(tables)
    check_faults(keys.faults, sensors)
    if any(sensor.discrete for sensor in sensors.values()) and "batch" not in fixed.get("link", {}):
        # Star tables are planned from the latest estimate, which must not be old.
        keys = dataclasses.replace(keys, link=dataclasses.replace(keys.link, batch=_STAR_BATCH))
    if any(fault.kind == "upset" for fault in keys.faults):
        tasks = _slots({"upsets": {}}, "tasks", {}) | tasks
    scenario = Scenario(
        **vars(keys),
        sensors=sensors,
        model=_model(document, [estimators[keys.flight.estimator], *estimators.values(), *tasks.values()]),
        estimators=estimators,
        tasks=tasks,
        truth=_truth(tables["truth"]) if "truth" in document else None,
        plugins=plugins,
        origin=origin,
        files=files,
    )
    # A load that cannot boot is refused now, before anything has started.
    check_commands(scenario.commands, scenario.load)
    return scenario


def _check_name(name: str, where: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(f"{where}: {name!r} must be up to 32 letters, digits, _ or -, starting with a letter")


def _devices(tables: Mapping[str, Document]) -> dict[str, Sensor]:
    devices: dict[str, Sensor] = {}
    owners = {"t": "time"}
    for where, kinds in (("sensors", KINDS), ("actuators", ACTUATOR_KINDS)):
        for name, value in tables[where].items():
            _check_name(name, where)
            if name in devices:
                raise InputError(f"{name!r} names both a sensor and an actuator")
            place = f"{where}.{name}"
            table = table_at(value, place)
            devices[name] = convert(table, choose(table, "kind", kinds, place)[1], place)
            for column in (*devices[name].columns(name), *devices[name].reference_columns(name)):
                if owners.setdefault(column.lower(), name) != name:
                    raise InputError(f"{place} and {owners[column.lower()]} would share the log column {column}")
    return devices


def _slots(tables: Document, where: str, declarations: Mapping[str, Declaration]) -> dict[str, Slot]:
    slots = {}
    for name, value in tables.items():
        _check_name(name, where)
        place = f"{where}.{name}"
        table = table_at(value, place)
        kind, _ = choose(table, "type", {**registry.BUILT_IN, **declarations}, place, default=name)
        declaration = declarations.get(kind) or registry.built_in(kind)
        schedule = convert(table.pop("schedule", {}), Schedule, f"{place}.schedule")
        slots[name] = Slot(kind, declaration, convert(table, declaration.options, place), schedule)
    return slots


def _model(document: Document, slots: list[Slot]) -> Any:
    kind = next((slot.declaration.model for slot in slots if slot.declaration.model), None)
    if kind is None and "model" in document:
        raise InputError("none of the scenario's estimators takes a [model] table")
    return kind and convert(document.get("model", {}), kind, "model")


def _truth(table: Document) -> Truth:
    world, options = choose(table, "world", WORLDS, "truth")
    return Truth(world, convert(table, options, "truth"))
