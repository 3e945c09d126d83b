"""Values of scenario keys to try in turn, and how settings are written on a command line."""

import itertools
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ground.data.errors import InputError
from ground.scenario.document import parse_setting

Sweeps: TypeAlias = Sequence[tuple[str, list[Any]]]


def parse_sweep(sweep: str) -> tuple[str, list[Any]]:
    """KEY=VALUE,VALUE,... from the command line."""
    key, equals, text = sweep.partition("=")
    if not (equals and key.strip() and text.strip(" ,")):
        raise InputError(f"--sweep takes KEY=VALUE,VALUE,..., not {sweep!r}")
    try:
        return key.strip(), tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        return key.strip(), [parse_setting(f"{key}={value}")[1] for value in text.split(",")]


def combine(sweeps: Sweeps) -> list[dict[str, Any]]:
    """The settings at every combination of the values."""
    keys = [key for key, _ in sweeps]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is swept twice")
    return [dict(zip(keys, values, strict=True)) for values in itertools.product(*dict(sweeps).values())]


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else repr(value) if isinstance(value, str) else str(value)


def assignments(settings: Mapping[str, Any]) -> list[str]:
    """As `--set` takes them."""
    bare = {key for key, value in settings.items() if isinstance(value, str) and value[:1].isalpha()}
    return [f"{key}={value if key in bare else as_toml(value)}" for key, value in settings.items()]


def label(settings: Mapping[str, Any]) -> str:
    return ", ".join(assignments(settings))
