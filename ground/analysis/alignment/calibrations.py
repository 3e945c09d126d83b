"""The biases and scales that an alignment found, joined to those that the scenario already knew.

The fit sees readings with the known ones taken out, so reading = known matrix ((I + scale) truth + bias) + known bias.
"""

from typing import Any

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from flightsw.devices import Gyro, VectorSensor
from flightsw.records import Array
from ground.analysis.alignment.solve import Alignment


def _whole(alignment: Alignment, name: str) -> dict[str, tuple[Array, Array]]:
    """The "bias" and the "scale", where they were estimated, each with its sigmas."""
    parameters, posterior, sensor = alignment.parameters, alignment.posterior, alignment.parameters.calibrated[name]
    known, (scale, bias) = sensor.known_matrix, parameters.errors(posterior.mean, name)
    scales, biases = map(np.array, zip(*(parameters.errors(column, name) for column in posterior.root.T), strict=True))
    whole = {
        "bias": (sensor.known_bias + known @ bias, np.linalg.norm(biases @ known.T, axis=0)),
        "scale": (known - np.eye(3) + known @ scale, np.linalg.norm(known @ scales, axis=0)),
    }
    return {what: found for what, found in whole.items() if (name, what) in parameters.blocks}


def calibration(alignment: Alignment) -> dict[str, Any]:
    """The summary's entry. The `unit` is the bias's."""
    entries: dict[str, Any] = {}
    for name, sensor in alignment.parameters.calibrated.items():
        magnetic = name in alignment.settings.magnetometers or getattr(sensor, "reference", None) in (None, "field")
        entries[name] = {"unit": "rad/s" if isinstance(sensor, Gyro) else "nT" if magnetic else "the reference's unit"}
        for what, (value, sigma) in _whole(alignment, name).items():
            entries[name] |= {what: value.tolist(), f"{what}_sigma": sigma.tolist()}
    return entries


def _gyro_turn(alignment: Alignment, name: str) -> Array:
    """The part of the gyro's scale matrix that is a rotation."""
    return np.asarray(polar(np.eye(3) + alignment.parameters.errors(alignment.posterior.mean, name)[0])[0])


def gyro_mount(alignment: Alignment) -> Rotation | None:
    """None unless its axes were estimated."""
    if not (alignment.gyro and alignment.settings.calibrate_gyro):
        return None
    turn = Rotation.from_matrix(_gyro_turn(alignment, alignment.gyro.name))
    return Rotation.from_quat(alignment.gyro.sensor.mount) * turn.inv()


def calibration_keys(alignment: Alignment) -> dict[str, dict[str, Any]]:
    """For each sensor's table. A sigma that has the filter estimate a term becomes what is left of it."""
    tables: dict[str, dict[str, Any]] = {}
    for name, sensor in alignment.parameters.calibrated.items():
        whole, keys = _whole(alignment, name), tables.setdefault(name, {})
        if "bias" in whole:
            keys["bias"] = whole["bias"][0].tolist()
            # A gyro's bias_sigma stays, because its bias differs each time that it is switched on.
            if isinstance(sensor, VectorSensor) and sensor.bias_sigma:
                keys["bias_sigma"] = float(whole["bias"][1].max())
        if "scale" in whole:
            scale, sigma = whole["scale"]
            # What the gyro's corrected mount takes over must not be applied twice.
            left = _gyro_turn(alignment, name).T if isinstance(sensor, Gyro) else np.eye(3)
            keys["matrix"] = ((np.eye(3) + scale) @ left).tolist()
            key = "scale_sigma" if isinstance(sensor, Gyro) else "matrix_sigma"
            if stated := float(np.max(getattr(sensor, key))):
                keys[key] = min(float(sigma.max() / np.linalg.norm(sensor.known_matrix, 2)), stated)
    return tables
