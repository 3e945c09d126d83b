"""Carry the arena of another release over to this one's layout, by field name."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.core.load import Load
from flightsw.core.registry import BUILT_IN
from flightsw.protocol.codes import Event
from flightsw.records import Array
from ground.data.errors import InputError
from ground.scenario import Scenario
from ground.scenario.document import Document

_RULES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())


def _is(rule: str, name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in _RULES[rule])


def former_settings(release: int) -> dict[str, Any]:
    """The keys of tasks and sensors that came after this release, with the values that fly as it did."""
    return {key: was["value"] for key, was in _RULES["former"].items() if release < was["since"]}


def plug_in_states(load: Load) -> tuple[str, ...]:
    return tuple(f"state/{name}." for name, slot in load.slots.items() if slot.type not in BUILT_IN)


def _essentials(document: Document) -> dict[str, Any]:
    flight, sensors = document["flight"], document["sensors"]
    found = {f"flight.{key}": flight[key] for key in ("estimator", "standby", "period", "readings_per_frame")}
    found |= {"sensors": list(sensors), "epoch": document["epoch"]}
    found |= {f"sensors.{name}.{key}": value for name, table in sensors.items() for key, value in table.items()}
    return {key: value for key, value in found.items() if not key.endswith("_file")}


def migrate(stored: Mapping[str, Array], fields: Mapping[str, Array], original: Document, scenario: Scenario) -> None:
    """Fill `fields`, the views of a freshly booted arena.

    The tasks' settings may differ from the `original`'s, because defaults and built-ins move between releases.
    """
    load, now = scenario.load, _essentials(tomllib.loads(scenario.toml()))
    for key, was in _essentials(original).items():
        if now.get(key) != was:
            raise InputError(f"its {key} is {was!r}, not {now.get(key)!r}")
    tasks = dict.fromkeys(re.split("[/.]", name)[1] for name in stored if name.startswith("state/"))
    for name in tasks.keys() - load.tasks.keys():
        raise InputError(f"it has the task {name}, and this load does not")
    numbers = np.array([load.index(name) for name in tasks])
    commanded = stored["bus.events.counts"][0, Event.TABLE_ACTIVATED.value] > 0
    for name, values in stored.items():
        for pattern, replacement in () if name.startswith(plug_in_states(load)) else _RULES["renamed"].items():
            name = re.sub(pattern, replacement, name)
        place = fields.get(name)
        if name.startswith(plug_in_states(load)):
            if place is None or place.shape != values.shape:
                raise InputError(f"it has {name}, for which this load has no place")
            place[...] = values
        elif place is None or _is("derived", name) or (name.startswith(("settings/", "bus.config.")) and not commanded):
            continue
        elif _is("by_task", name):
            place[0, numbers] = values[0, : len(numbers)]
        elif place.ndim == values.ndim:
            shared = tuple(map(slice, np.minimum(place.shape, values.shape)))
            place[shared] = numbers[values % len(numbers)] if _is("task_numbers", name) else values[shared]
