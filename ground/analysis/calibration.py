"""What `mekf` found of the calibrations and the inertia, as a summary and as a scenario that has them filled in."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from flightsw.devices import Gyro, VectorSensor
from flightsw.devices.vector import MATRIX_TERMS
from flightsw.protocol.definition import Field
from flightsw.records import Array
from ground.scenario import Scenario

_HEADING = """# The scenario as it was run, with what the filter found as the known calibration, and its last sigmas.
# Set a sigma to 0 to drop those states. This is only as good as the verdict in summary.json.

"""


def _terms(final: Mapping[str, float], columns: list[str]) -> tuple[Array, Array]:
    return np.array([final[column] for column in columns]), np.array([final[f"sigma_{column}"] for column in columns])


def _axes(name: str) -> list[str]:
    return [f"{name}_{axis}" for axis in "xyz"]


def _of_gyro(name: str, gyro: Gyro, final: Mapping[str, float]) -> Iterator[tuple[str, Any]]:
    if gyro.scale_sigma and f"{name}_scale_x" in final:
        scale, sigma = _terms(final, _axes(f"{name}_scale"))
        yield "matrix", gyro.known_matrix + np.diag(1 + scale - np.diag(gyro.known_matrix))
        yield "scale_sigma", sigma.max()
        # Its bias_sigma stays, because a gyro's bias differs each time that it is switched on.
        yield "bias", gyro.known_bias + gyro.known_matrix @ gyro.to_body.T @ _terms(final, _axes("bias"))[0]


def _of_vector(name: str, sensor: VectorSensor, final: Mapping[str, float]) -> Iterator[tuple[str, Any]]:
    if sensor.bias_sigma and f"{name}_bias_x" in final:
        bias, sigma = _terms(final, _axes(f"{name}_bias"))
        yield from (("bias", bias), ("bias_sigma", sigma.max()))
    if np.any(sensor.matrix_sigma) and f"{name}_xx" in final:
        terms, sigma = _terms(final, [f"{name}_{term}" for term in MATRIX_TERMS])
        symmetric, (rows, columns) = np.zeros((3, 3)), np.transpose(list(MATRIX_TERMS.values()))
        symmetric[rows, columns] = symmetric[columns, rows] = terms
        yield "matrix", np.eye(3) + symmetric + (sensor.known_matrix - sensor.known_matrix.T) / 2
        yield "matrix_sigma", [sigma[:3].max(), sigma[3:].max()]


def calibration_settings(scenario: Scenario, final: Mapping[str, float]) -> dict[str, Any]:
    """Dotted keys and their values, from the last row of the estimates. Empty if nothing was calibrated."""
    found: dict[str, Any] = {}
    for key, sensor in scenario.sensors.items():
        name = key.replace("-", "_")
        if isinstance(sensor, Gyro | VectorSensor):
            own = _of_gyro(name, sensor, final) if isinstance(sensor, Gyro) else _of_vector(name, sensor, final)
            found |= {f"sensors.{key}.{setting}": value for setting, value in own}
    if scenario.spacecraft and "sigma_inertia_x" in final:
        (moments, sigma), axes = _terms(final, _axes("inertia")), scenario.spacecraft.principal[1]
        found |= {"spacecraft.inertia": axes.T * moments @ axes, "spacecraft.inertia_sigma": (sigma / moments).max()}
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def calibrated_toml(scenario: Scenario, settings: Mapping[str, Any]) -> str:
    document = scenario.document()
    for key, value in settings.items():
        *path, last = key.split(".")
        table = document
        for part in path:
            table = table[part]
        table[last] = value
    return _HEADING + tomli_w.dumps(document)


def further_states(scenario: Scenario) -> dict[str, Field]:
    """The main estimator's telemetry fields that have their sigmas in another, by name."""
    packet = scenario.load.telemetry.get(scenario.flight.estimator)
    fields = {field.name: field for field in packet.fields} if packet else {}
    return {name: field for name, field in fields.items() if f"sigma_{name}" in fields}


def calibration_summary(scenario: Scenario, final: Mapping[str, float]) -> dict[str, Any]:
    """Each further state's last values, their sigmas and their unit. A sensor's matrix is one entry."""
    found: dict[str, Any] = {}
    for name, field in further_states(scenario).items():
        if all(column in final and f"sigma_{column}" in final for column in field.columns):
            sensor, _, term = name.rpartition("_")
            blank = {"columns": [], "values": [], "sigmas": [], "unit": field.unit}
            entry = found.setdefault(f"{sensor}_matrix" if term in MATRIX_TERMS else name, blank)
            entry["columns"] += field.columns
            entry["values"] += [final[column] for column in field.columns]
            entry["sigmas"] += [final[f"sigma_{column}"] for column in field.columns]
    return {"calibration": found} if found else {}
