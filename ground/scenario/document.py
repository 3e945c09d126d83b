"""A scenario as nested dictionaries: files, `extends`, units in key names, and overrides."""

import math
import os
import tomllib
from collections.abc import Mapping
from datetime import MAXYEAR, MINYEAR, UTC, datetime
from pathlib import Path
from typing import Any, Final, TypeAlias

from ground.data.errors import InputError, unknown
from ground.files import read_text

Document: TypeAlias = dict[str, Any]
Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

MAX_EXTENDS: Final = 16
_BUILT_IN = Path(__file__).parent / "built_in"
# A key with one of these endings sets the key without it, in SI units.
UNIT_SUFFIXES: Final = {
    "_deg_per_h": math.radians(1) / 3600,
    "_deg_per_s": math.radians(1),
    "_arcsec": math.radians(1) / 3600,
    "_deg": math.radians(1),
}
# Units of data sheets, for sensors alone: a task's own setting may have such an ending. Fields are in nT.
_SENSOR_SUFFIXES = {
    "_deg_per_h_per_sqrt_h": math.radians(1) / 3600 / 60,
    "_deg_per_s_per_sqrt_hz": math.radians(1),
    "_deg_per_sqrt_h": math.radians(1) / 60,
    "_microtesla": 1e3,
    "_uT": 1e3,
    "_nT": 1.0,
    "_mG": 1e2,
    "_gauss": 1e5,
} | UNIT_SUFFIXES
# Choosing another of these changes which keys the table may have, so nothing is inherited.
_KINDS = ("kind", "type", "world")


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def built_in_text(name: str) -> str:
    if name not in built_in_names():
        raise unknown("built-in scenario", name, built_in_names())
    return read_text(_BUILT_IN / f"{name}.toml")


def read_document(source: Source, beside: Path | None = None, chain: tuple[Path, ...] = ()) -> Document:
    """A built-in name, a file, or a dict of what a file would hold, with all that it extends merged in."""
    if isinstance(source, Mapping):
        return _extended(normalise(plain(source), Path.cwd()), Path("scenario"), chain)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a built-in name, a file or a dict, and this is a {type(source).__name__}")
    path = _locate(os.fspath(source), beside)
    if path.resolve() in chain:
        raise InputError(f"{path} extends itself, by way of {chain[-1]}")
    if len(chain) > MAX_EXTENDS:
        raise InputError(f"{path}: scenarios may extend each other at most {MAX_EXTENDS} deep")
    text = read_text(path)
    try:
        document: Document = normalise(tomllib.loads(text), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except RecursionError as error:
        raise InputError(f"{path} nests its tables or arrays too deeply") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    return _extended(document, path, (*chain, path.resolve()))


def _extended(document: Document, path: Path, chain: tuple[Path, ...]) -> Document:
    document.setdefault("name", path.stem)
    base = document.pop("extends", None)
    if base is None:
        return document
    if not isinstance(base, str):
        raise InputError(f"{path}: extends must name a built-in scenario or a file, not {base!r}")
    return merge(read_document(base, path.parent, chain), {"description": "", **document})


def source_files(source: Source, beside: Path | None = None) -> list[Path]:
    """The file of a scenario that has loaded, and those that it extends."""
    if isinstance(source, Mapping):
        return source_files(source["extends"]) if source.get("extends") else []
    path = _locate(os.fspath(source), beside)
    base = tomllib.loads(read_text(path)).get("extends") if path.is_file() else None
    return [path.absolute(), *(source_files(base, path.parent) if base else ())]


def _locate(source: str, beside: Path | None) -> Path:
    if source in built_in_names():
        return _BUILT_IN / f"{source}.toml"
    path = Path(source) if beside is None else beside / source
    if not path.exists() and not path.suffix and os.sep not in source:
        raise unknown("scenario", source, built_in_names())
    return path


def normalise(value: Any, folder: Path, where: str = "") -> Any:
    """Convert keys that name a unit to SI, and make the paths under `*_file` keys absolute."""
    if isinstance(value, list):
        return [normalise(item, folder, where) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{where.rstrip('.')} must be a finite number, not {value}")
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        raise InputError(f"{where.rstrip('.')} is too large for a 64-bit integer")
    if isinstance(value, datetime) and value.tzinfo and MINYEAR < value.year < MAXYEAR:
        return value.astimezone(UTC)
    if not isinstance(value, dict):
        return value
    result: Document = {}
    for key, item in value.items():
        name, item = _in_si(key, normalise(item, folder, f"{where}{key}."), where)
        if name in result:
            raise InputError(f"{where}{name} is given twice, in different units")
        result[name] = str((folder / item).absolute()) if name.endswith("_file") and isinstance(item, str) else item
    return result


def _in_si(key: str, value: Any, where: str) -> tuple[str, Any]:
    of_sensor = where.removeprefix("dispersions.").removeprefix("truth.").startswith(("sensors.", "faults."))
    sizes = _SENSOR_SUFFIXES if of_sensor else UNIT_SUFFIXES
    suffix = next((suffix for suffix in sizes if key.endswith(suffix)), None)
    if suffix is None or isinstance(value, dict):
        return key, value
    numbers = value if isinstance(value, list) else [value]
    if not all(type(number) in (int, float) for number in numbers):
        raise InputError(f"{where}{key} must be a number or a list of numbers, not {value!r}")
    scaled = [number * sizes[suffix] for number in numbers]
    return key.removesuffix(suffix), scaled if isinstance(value, list) else scaled[0]


def merge(base: Document, changes: Document) -> Document:
    """Tables merge key by key, and anything else replaces. `false` in place of a table removes it."""
    if any(key in base and key in changes and base[key] != changes[key] for key in _KINDS):
        return changes
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(base.get(key), dict) and value is False:
            del merged[key]
        elif isinstance(base.get(key), dict) and isinstance(value, dict):
            merged[key] = merge(base[key], value)
        else:
            merged[key] = value
    return merged


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML is taken as a string."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, not {setting!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def override(document: Document, key: str, value: Any) -> Document:
    """The document with one dotted key changed."""
    for part in reversed(key.split(".")):
        value = {part: plain(value)}
    return merge(document, normalise(value, Path.cwd()))


def plain(value: Any) -> Any:
    """Tuples, paths and NumPy values as TOML would give them."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()
