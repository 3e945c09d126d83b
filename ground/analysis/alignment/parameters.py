"""What is being estimated, and where each part lies in the vector of parameters."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.devices import AttitudeSensor, Gyro, Sensor, VectorSensor
from flightsw.records import Array
from ground.data.errors import unknown
from ground.scenario.align import AlignSettings

MOUNTS = "the mounts"
# As good as zero, in rad, but it leaves every covariance invertible.
_TRUSTED_SIGMA = 1e-13
_PAIRS = ("xx", "yy", "zz", "xy", "xz", "yz")
_SYMMETRIC_BASIS = np.array([[[float(i + j in (p, p[::-1])) for j in "xyz"] for i in "xyz"] for p in _PAIRS])
"""A magnetometer's scale matrix is symmetric, because the rest of it is a turn of the mount."""


@dataclass(frozen=True)
class Block:
    """Parameters that belong together. Blocks of one `family` share a prior sigma; a trusted mount has no family."""

    at: slice
    elements: tuple[str, ...]
    sigma: float
    family: str | None


class Parameters:
    """`blocks` are keyed by (sensor, "misalignment" | "bias" | "scale"), with the misalignments first.

    A misalignment is the rotation vector, in body axes, that turns the scenario's mount into the true one.
    The `calibrated` sensors have a bias or a scale, in their own axes: reading = (I + scale) truth + bias.
    """

    def __init__(
        self, sensors: Mapping[str, Sensor], settings: AlignSettings, gyro: str | None, logged: Collection[str]
    ) -> None:
        self.sensors = {name: s for name, s in sensors.items() if isinstance(s, VectorSensor | AttitudeSensor)}
        self.blocks: dict[tuple[str, str], Block] = {}
        self.size = 0
        fields = {name: s for name, s in self.sensors.items() if isinstance(s, VectorSensor) and not s.direction}
        _check_names("align.reference", filter(None, [settings.reference]), self.sensors)
        _check_names("align.trusted", settings.trusted, self.sensors)
        _check_names("align.magnetometers", settings.magnetometers, fields)
        choices = [*filter(None, [settings.reference]), *(n for n in (*settings.trusted, *self.sensors) if n in logged)]
        self.reference = next(iter(choices), "")
        self.calibrated: dict[str, Gyro | VectorSensor] = {}
        read = [name for name in self.sensors if name in logged]
        # Alone, a field sensor has nothing to be aligned to, and only the field's magnitude to go by.
        asked = [*settings.magnetometers, *(read if len(read) == 1 and gyro is None else ())]
        priors = {name: _field_priors(field, settings, name in asked) for name, field in fields.items()}
        priors = {name: prior for name, prior in priors.items() if any(prior) and name in (*asked, *read)}
        for name in self.sensors:
            if name in settings.trusted:
                self._add(name, "misalignment", "xyz", _TRUSTED_SIGMA, None)
            elif name in priors and priors[name][1]:
                self._add(name, "misalignment", "xyz", priors[name][1], f"the mount of {name}")
            else:
                self._add(name, "misalignment", "xyz", math.hypot(settings.shock, settings.prelaunch), MOUNTS)
        self.misalignments = slice(0, self.size)
        if gyro is not None and isinstance(sensor := sensors[gyro], Gyro):
            self.calibrated[gyro] = sensor
            self._add(gyro, "bias", "xyz", sensor.bias_sigma, f"the bias of {gyro}")
            if settings.calibrate_gyro:
                elements, sigma = [i + j for i in "xyz" for j in "xyz"], sensor.scale_sigma or settings.gyro_scale_sigma
                self._add(gyro, "scale", elements, sigma, f"the scale of {gyro}")
            elif sensor.scale_sigma:
                self._add(gyro, "scale", _PAIRS[:3], sensor.scale_sigma, f"the scale of {gyro}")
        for name, (bias_sigma, scale_sigma) in priors.items():
            self.calibrated[name] = fields[name]
            if bias_sigma:
                self._add(name, "bias", "xyz", bias_sigma, f"the bias of {name}")
            if scale_sigma:
                self._add(name, "scale", _PAIRS, scale_sigma, f"the scale of {name}")

    def _add(self, sensor: str, what: str, elements: Collection[str], sigma: float, family: str | None) -> None:
        self.blocks[sensor, what] = Block(slice(self.size, self.size + len(elements)), tuple(elements), sigma, family)
        self.size += len(elements)

    def columns(self, sensor: str, what: str) -> Array:
        """Where a block lies; nowhere, if it is not being estimated."""
        block = self.blocks.get((sensor, what))
        return np.arange(self.size)[block.at if block else slice(0)]

    def prior_sigma(self) -> Array:
        return np.concatenate([np.full(len(block.elements), block.sigma) for block in self.blocks.values()])

    def errors(self, values: Array, sensor: str) -> tuple[Array, Array]:
        """A sensor's scale matrix and bias. What is not being estimated is zero."""
        scale, bias = np.zeros((3, 3)), values[self.columns(sensor, "bias")]
        if block := self.blocks.get((sensor, "scale")):
            scale = np.tensordot(values[block.at], self.scale_basis(sensor), 1)
        return scale, bias if len(bias) else np.zeros(3)

    def scale_basis(self, sensor: str) -> Array:
        """The matrix (3, 3) that each element of the scale multiplies: the diagonal, the symmetric part, or all."""
        count = len(self.columns(sensor, "scale"))
        return _SYMMETRIC_BASIS[:count] if count <= len(_PAIRS) else np.eye(count).reshape(-1, 3, 3)

    def mount(self, values: Array, sensor: str) -> Rotation:
        turn = Rotation.from_rotvec(values[self.columns(sensor, "misalignment")])
        return turn * Rotation.from_quat(self.sensors[sensor].mount)

    def moved(self, values: Array, step: Array) -> Array:
        """A step turns each mount from where it is, and adds to the rest."""
        turn, before = (Rotation.from_rotvec(v[self.misalignments].reshape(-1, 3)) for v in (step, values))
        result: Array = values + step
        result[self.misalignments] = (turn * before).as_rotvec().ravel()
        return result


def _field_priors(sensor: VectorSensor, settings: AlignSettings, asked: bool) -> tuple[float, float]:
    """The sigmas of its bias and its scale: its own, or else `[align]`'s if it is `asked` for. 0 is not estimated."""
    gain = float(np.linalg.norm(sensor.known_matrix, 2))
    return (
        sensor.bias_sigma / gain or settings.magnetometer_bias_sigma * asked,
        float(np.max(sensor.matrix_sigma)) or settings.magnetometer_scale_sigma * asked,
    )


def _check_names(key: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown(f"sensor for {key}", name, known)
