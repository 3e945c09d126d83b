"""Tables of a scenario to dataclasses and back, with errors that name the key."""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from ground.data.errors import InputError, unknown

T = TypeVar("T")


def convert(table: Any, kind: type[T], where: str) -> T:
    _check_keys(table, kind, where)
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        message, _, place = str(error).replace("`", "").partition(" - at $")
        key = f"{where}{place}".lstrip(".") or "scenario"
        raise InputError(f"{key}: {message.replace('Object missing required field', 'missing key')}") from error


def table_at(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {value!r}")
    return dict(value)


def choose(
    table: dict[str, Any], key: str, choices: Mapping[str, T], where: str, default: str | None = None
) -> tuple[str, T]:
    """Take from `table` the key that says what sort of thing it describes."""
    name = table.pop(key, default)
    if name is None:
        raise InputError(f"{where} needs the key {key}; choose from: {', '.join(choices)}")
    if not isinstance(name, str) or name not in choices:
        raise unknown(f"{where}.{key}", str(name), choices)
    return name, choices[name]


def to_table(value: Any) -> Any:
    """The inverse of `convert`. TOML has no null, so a key that is None is left out."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: to_table(item) for key, item in value.items() if item is not None}
    return [to_table(item) for item in value] if isinstance(value, tuple | list) else value


@functools.cache
def _field_types(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _check_keys(value: Any, kind: Any, where: str) -> None:
    """msgspec lets unknown keys of a dataclass pass, and a misspelt key must not."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        known = _field_types(typing.cast(Any, kind))
        for key, item in value.items():
            place = f"{where}.{key}".lstrip(".")
            if key not in known:
                raise unknown("scenario key", place, known)
            _check_keys(item, known[key], place)
    elif origin in (tuple, list):
        for i, item in enumerate(value if isinstance(value, list) else ()):
            _check_keys(item, arguments[0], f"{where}[{i}]")
    elif origin is dict:
        for key, item in value.items() if isinstance(value, dict) else ():
            # Converted here as well, because msgspec's messages leave out the keys of a dict.
            convert(item, arguments[1], f"{where}.{key}")
    else:
        for alternative in arguments:
            _check_keys(value, alternative, where)
