"""The settings that may be wrong: how each would change a sensor's readings, and the keys that would mend it."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.devices import Gyro, MountedSensor
from flightsw.records import Array
from ground.analysis.crosscheck.arcs import Arcs, Setup
from ground.data.units import format_angle, format_time
from ground.scenario.log_format import SensorFormat, unit_size

# A length this far from its reference's is a matter of units, and within this of a known unit's it is that unit.
_WRONG_UNIT, _KNOWN_UNIT = 1.5, 1.3
_UPPER: Final = np.triu_indices(3)
_PERMUTATIONS: Final = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
][1:]


@dataclass(frozen=True)
class Remedy:
    """`apply` takes `size` fitted numbers, each of which turns a reading by about its own value in rad.

    `fields` are those of the Setup that it changes, and `describe` says how, given it before and after.
    """

    code: str
    sensor: str
    fields: tuple[str, ...]
    apply: Callable[[Setup, Array], Setup]
    describe: Callable[[Setup, Setup], str]
    size: int = 0


def rounded(values: Any, figures: int = 4) -> Any:
    """To so many figures of the largest."""
    largest = float(np.abs(values).max())
    return (np.round(values, figures - 1 - math.floor(math.log10(largest or 1))) + 0.0).tolist()


def _fixed(code: str, name: str, text: str, **changes: Any) -> Remedy:
    return Remedy(code, name, tuple(changes), lambda setup, _: replace(setup, **changes), lambda *_: text)


def rescaled(name: str, factor: float) -> Remedy:
    text = f"{name} reads {1 / factor:.4g} times what it should, so its unit is wrong"
    return Remedy("unit", name, ("scale",), lambda s, _: replace(s, scale=s.scale * factor), lambda *_: text)


def _factors(arcs: Arcs, name: str) -> set[float]:
    """What a sensor's readings would be multiplied by in each of its other units."""
    units, given = arcs.sensors[name].units, arcs.scenario.log.sensors.get(name, SensorFormat())
    return {size / (unit_size(given.unit, units, "unit") if given.unit else 1.0) for size in units.values()} - {1.0}


def units_by_length(arcs: Arcs) -> Iterator[Remedy]:
    """A vector's length needs no attitude, so these are sure whatever else is wrong."""
    for name, track in arcs.tracks.items():
        if not track.sensor.unit_length:
            lengths = np.linalg.norm(Setup.of(track.sensor).vectors(track.values), axis=1)
            low, ratio, high = np.quantile(np.linalg.norm(track.references, axis=1) / lengths, (0.1, 0.5, 0.9))
            if (low > _WRONG_UNIT or high < 1 / _WRONG_UNIT) and 0 < ratio < np.inf:
                known = (f for f in _factors(arcs, name) if abs(math.log(f / ratio)) < math.log(_KNOWN_UNIT))
                # A bias as large as the vector also changes its length, but not by one ratio.
                if factor := next(known, float(ratio) * (high < _KNOWN_UNIT * low)):
                    yield rescaled(name, factor)


def _permuted(name: str, matrix: Array, turns_only: bool) -> Remedy:
    """The true vector is `matrix` times the reading. Reversals go into the scale, and what is left into the mount."""
    signs = np.diag(matrix) if np.diag(matrix).all() and not turns_only else np.full(3, np.linalg.det(matrix))
    turn = Rotation.from_matrix(matrix * signs)

    def apply(setup: Setup, _: Array) -> Setup:
        return replace(setup, scale=setup.scale * signs, mount=(Rotation.from_quat(setup.mount) * turn).as_quat())

    axes = ", ".join("-" * int(column.sum() < 0) + "xyz"[np.abs(column).argmax()] for column in matrix.T)
    text = f"the x, y and z of {name} lie along what the scenario takes for its {axes}"
    fields = ("scale",) * bool((signs < 0).any()) + ("mount",) * bool(turn.magnitude() > 1)
    return Remedy("axes", name, fields, apply, lambda *_: text)


def _mount(name: str, start: Array) -> Remedy:
    def apply(setup: Setup, x: Array) -> Setup:
        return replace(setup, mount=(Rotation.from_quat(setup.mount) * first * Rotation.from_rotvec(x)).as_quat())

    def describe(before: Setup, after: Setup) -> str:
        angle = (Rotation.from_quat(before.mount).inv() * Rotation.from_quat(after.mount)).magnitude()
        return f"{name} is mounted {format_angle(angle)} from where the scenario has it"

    first = Rotation.from_matrix(start)
    return Remedy("mount", name, ("mount",), apply, describe, 3)


def _delay(name: str, seconds: float) -> Remedy:
    def describe(before: Setup, after: Setup) -> str:
        late = after.delay - before.delay
        return (
            f"the readings of {name} are {format_time(abs(late))} {'older' if late > 0 else 'newer'} than their times"
        )

    return Remedy("delay", name, ("delay",), lambda s, x: replace(s, delay=s.delay + x[0] * seconds), describe, 1)


def _scale(name: str, size: int) -> Remedy:
    def apply(setup: Setup, x: Array) -> Setup:
        return replace(setup, matrix=np.exp(x.clip(-9, 9))[:, None] * setup.matrix)

    def describe(before: Setup, after: Setup) -> str:
        gains = np.linalg.norm(after.matrix, axis=1) / np.linalg.norm(before.matrix, axis=1)
        return f"the scale of {name} is off by {', '.join(f'{gain - 1:+.2%}' for gain in gains[:size])}"

    return Remedy("scale", name, ("matrix",), apply, describe, size)


def _bias(name: str, length: float) -> Remedy:
    def describe(before: Setup, after: Setup) -> str:
        return f"{name} has a bias of {np.linalg.norm(after.bias - before.bias) / length:.2%} of its reading"

    return Remedy("bias", name, ("bias",), lambda s, x: replace(s, bias=s.bias + length * x), describe, 3)


def _matrix(name: str, length: float) -> Remedy:
    """Symmetric, since a turn belongs to the mount. With a `length`, there is a bias too."""

    def apply(setup: Setup, x: Array) -> Setup:
        change = np.zeros((3, 3))
        change[_UPPER] = change.T[_UPPER] = x[:6]
        return replace(setup, matrix=setup.matrix + change, bias=setup.bias + (length * x[6:] if length else 0))

    def describe(before: Setup, after: Setup) -> str:
        text = f"the axes of {name} are stretched or skewed by up to {np.abs(after.matrix - before.matrix).max():.2%}"
        return text + (f", as by soft iron, and {_bias(name, length).describe(before, after)}" if length else "")

    return Remedy("matrix", name, ("matrix", "bias")[: 1 + bool(length)], apply, describe, 9 if length else 6)


def families(arcs: Arcs, name: str, setup: Setup) -> Iterator[list[Remedy]]:
    """Lists of alternatives, of which only the most promising need be fitted."""
    sensor = arcs.sensors[name]
    turns = [matrix for matrix in _PERMUTATIONS if np.linalg.det(matrix) > 0]
    yield [_permuted(name, m, sensor.gives_attitude) for m in (turns if sensor.gives_attitude else _PERMUTATIONS)]
    yield [_mount(name, start) for start in (np.eye(3), *turns)]
    if arcs.gyro:
        yield [_delay(name, arcs.length)]
    if sensor.gives_attitude:
        text = f"the quaternions of {name} are in another convention"
        changes = ({"reordered": True}, {"inverted": True}, {"reordered": True, "inverted": True})
        yield [_fixed("convention", name, text, **change) for change in changes]
    elif isinstance(sensor, Gyro):
        what = "the mean rate since its last reading" if setup.instant else "the rate at an instant, and not its mean"
        yield [_fixed("sampling", name, f"{name} gives {what}", instant=not setup.instant)]
        yield [rescaled(name, factor) for factor in sorted(_factors(arcs, name) | {math.degrees(1), 1e3})]
        yield from ([_scale(name, 1)], [_scale(name, 3)], [_matrix(name, 0.0)])
    else:
        length = float(np.median(np.linalg.norm(arcs.tracks[name].values * setup.scale, axis=1)))
        yield [_bias(name, length)]
        if not sensor.unit_length:
            yield from ([_scale(name, 1)], [_matrix(name, length)])


def _scale_setting(name: str, sensor: MountedSensor, given: SensorFormat, scale: Array) -> dict[str, Any]:
    now = unit_size(given.unit, sensor.units, "unit") if given.unit else 1.0
    for unit, size in sensor.units.items():
        if np.allclose(scale * now, size, rtol=1e-9, atol=0):
            return {f"log.sensors.{name}.unit": unit}
    scale = scale * given.scale
    return {f"log.sensors.{name}.scale": rounded(scale[0] if np.ptp(scale) == 0 else scale, 6)}


def settings(arcs: Arcs, remedy: Remedy, setup: Setup) -> dict[str, Any]:
    """The keys and values that give the remedy's fields as they are in this setup."""
    name, given = remedy.sensor, arcs.scenario.log.sensors.get(remedy.sensor, SensorFormat())
    by_field = {
        "scale": _scale_setting(name, arcs.sensors[name], given, setup.scale),
        "mount": {f"sensors.{name}.mount": (np.round(setup.mount * math.copysign(1, setup.mount[3]), 9) + 0).tolist()},
        "bias": {f"sensors.{name}.bias": rounded(setup.bias, 5)},
        "matrix": {f"sensors.{name}.matrix": rounded(setup.matrix, 7)},
        "delay": {f"log.sensors.{name}.delay": rounded(given.delay + setup.delay)},
        "instant": {f"sensors.{name}.sampling": "instant" if setup.instant else "mean"},
        "reordered": {f"log.sensors.{name}.scalar_first": not given.scalar_first},
        "inverted": {f"log.sensors.{name}.inverse": not given.inverse},
    }
    return {key: value for field in remedy.fields for key, value in by_field[field].items()}
