"""The scenario's `[dispersions]`: keys whose values are drawn from the seed."""

import copy
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any, Final, Literal, TypeAlias

import numpy as np

from flightsw.checks import not_negative
from flightsw.records import Array
from ground.data.errors import InputError
from ground.scenario.convert import convert, table_at
from ground.scenario.document import UNIT_SUFFIXES, Document, normalise

Numbers: TypeAlias = float | list[float] | None

_STREAM: Final = 0xD15  # Apart from the streams of the worlds and the faults.
_LEAST_SHARE: Final = 1e-15


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """Normal (`sigma`, or `relative` to the mean) and cut off at any bounds; uniform from `low` to `high`;
    one of `choices`; or a quaternion turned by `rotation`, which is a sigma about each of its own axes.
    """

    mean: Numbers = None
    sigma: Numbers = None
    relative: Numbers = None
    low: Numbers = None
    high: Numbers = None
    choices: list[Any] | None = None
    rotation: float | list[float] | Literal["uniform"] | None = None

    def __post_init__(self) -> None:
        given = {name for name, value in vars(self).items() if value is not None}
        normal = len(given & {"sigma", "relative"}) == 1 and not given & {"choices", "rotation"}
        if not (normal or given in ({"low", "high"}, {"choices"}, {"rotation"}, {"rotation", "mean"})):
            raise ValueError(
                "give sigma or relative (with any of mean, low and high), low and high, choices or rotation"
            )
        if self.choices == []:
            raise ValueError("choices must not be empty")
        not_negative(self, "sigma", "relative", *(() if self.rotation == "uniform" else ("rotation",)))


def _dispersions(table: Document, prefix: str = "") -> Iterator[tuple[str, Dispersion]]:
    """A key may be dotted and quoted, or spelt as nested tables."""
    for name, value in table.items():
        key = prefix + name
        if value is False:
            continue
        if all(isinstance(item, dict) or item is False for item in table_at(value, f"dispersions.{key}").values()):
            yield from _dispersions(value, f"{key}.")
        elif suffix := next((suffix for suffix in UNIT_SUFFIXES if key.endswith(suffix)), None):
            example = f"{key.removesuffix(suffix)} = {{ sigma{suffix} = 1 }}"
            raise InputError(f"dispersions.{key}: the unit goes inside, as in {example}")
        elif key.partition(".")[0] in ("seed", "dispersions"):
            raise InputError(f"dispersions.{key}: that key cannot be dispersed")
        else:
            yield key, convert(value, Dispersion, f"dispersions.{key}")


def _place(document: Document, key: str) -> tuple[Any, Any]:
    """The table or list that holds the key, made if need be, and the key's name or index in it."""
    holder: Any = document
    *path, last = key.split(".")

    def step(part: str) -> Any:
        if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
            return int(part)
        if not isinstance(holder, dict):
            raise InputError(f"dispersions.{key}: the scenario has no {part!r} there")
        return part

    for part in path:
        holder = holder.setdefault(part, {}) if isinstance(holder, dict) else holder[step(part)]
    return holder, step(last)


def _nominal(document: Document, key: str) -> Any:
    holder, name = _place(copy.deepcopy(document), key)
    return holder.get(name) if isinstance(holder, dict) else holder[name]


def _turned(q: Any, sigma: Any, random: np.random.Generator) -> Array:
    from scipy.spatial.transform import Rotation

    if np.shape(q) != (4,):
        raise ValueError("rotation is for a key that holds a quaternion")
    return np.asarray((Rotation.from_quat(q) * Rotation.from_rotvec(random.normal(0, sigma, 3))).as_quat())


def _draw(dispersion: Dispersion, nominal: Any, random: np.random.Generator) -> Any:
    if dispersion.choices:
        return dispersion.choices[random.integers(len(dispersion.choices))]
    if dispersion.rotation == "uniform":
        q = random.normal(size=4)
        return (q / np.linalg.norm(q)).tolist()
    mean = nominal if dispersion.mean is None else dispersion.mean
    low = -np.inf if dispersion.low is None else dispersion.low
    high = np.inf if dispersion.high is None else dispersion.high
    if np.any(np.greater(low, high)):
        raise ValueError("low must not be above high")
    if dispersion.rotation is None and dispersion.sigma is None and dispersion.relative is None:
        return random.uniform(low, high, np.broadcast_shapes(*map(np.shape, (low, high, mean)))).tolist()
    if np.asarray(mean).dtype.kind not in "iuf":
        raise ValueError("the scenario gives this key no number to centre on: add mean")
    if dispersion.rotation is not None:
        return _turned(mean, dispersion.rotation, random).tolist()
    sigma: Any = dispersion.sigma if dispersion.relative is None else np.abs(mean) * dispersion.relative
    parts = np.broadcast(mean, sigma, low, high)
    return np.reshape([_cut_normal(random.random(), *map(float, part)) for part in parts], parts.shape).tolist()


def _cut_normal(share: float, mean: float, sigma: float, low: float, high: float) -> float:
    if sigma > 0:
        normal = NormalDist(mean, sigma)
        share = normal.cdf(low) + share * (normal.cdf(high) - normal.cdf(low))
        mean = normal.inv_cdf(min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE))
    return min(max(mean, low), high)


def draws(document: Document) -> dict[str, Any]:
    """The value of each dispersed key. Each has its own stream, so that adding a key leaves the others' draws alone."""
    seed, values = document.get("seed", 0), {}
    if type(seed) is not int or seed < 0:
        return {}  # The loader names that fault.
    for key, dispersion in _dispersions(table_at(document.get("dispersions", {}), "dispersions")):
        random, nominal = np.random.default_rng([seed, _STREAM, zlib.crc32(key.encode())]), _nominal(document, key)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                values[key] = normalise(_draw(dispersion, nominal, random), Path.cwd(), "the value drawn")
        except (ValueError, OverflowError) as error:
            cause = "its lists and the key's value differ in length" if "broadcast" in str(error) else error
            raise InputError(f"dispersions.{key}: {cause}") from error
    return values


def _with_values(document: Document, values: dict[str, Any]) -> Document:
    document = copy.deepcopy(document)
    for key, value in values.items():
        holder, name = _place(document, key)
        holder[name] = value
    return document


def disperse(document: Document) -> Document:
    """The document with its dispersions drawn, and their table gone."""
    if "dispersions" not in document:
        return document
    return {key: value for key, value in _with_values(document, draws(document)).items() if key != "dispersions"}


def undrawn(resolved: Document, origin: Document) -> Document:
    """A `resolved` scenario with the dispersions of its `origin`, and the values that they centre on, put back."""
    if "dispersions" not in origin:
        return resolved
    nominals = {key: value for key in draws(origin) if (value := _nominal(origin, key)) is not None}
    return _with_values(resolved, nominals) | {"dispersions": origin["dispersions"]}
