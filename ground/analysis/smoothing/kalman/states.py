"""Which states an arc needs, from the scenario's keys, and the columns that they become."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.core.spacecraft import Spacecraft
from flightsw.devices import Gyro, Photodiodes, VectorSensor
from flightsw.devices.vector import MATRIX_TERMS
from flightsw.records import Array
from ground.analysis.smoothing.arc import Arc, Source, sensor_axes
from ground.analysis.smoothing.kalman.backward import UNKNOWN_VARIANCE
from ground.analysis.smoothing.kalman.problem import ABSENT, MODEL, Problem
from ground.analysis.smoothing.kalman.rates import Rates
from ground.data.tables import Table, spread
from ground.scenario.smooth import SmoothSettings

_PINNED_SIGMA: Final = 1e-15
_TERMS: Final = tuple(np.transpose(list(MATRIX_TERMS.values())))


@dataclass(frozen=True)
class _Output:
    """`total` makes the columns from the states, with what was known put back. Sigmas are `size` times the states'."""

    columns: list[str]
    at: slice
    total: Callable[[Array], Array]
    size: Array | float


def _axes(name: str) -> list[str]:
    return [f"{name.replace('-', '_')}_{axis}" for axis in "xyz"]


class States:
    """Add the gyro or the dynamics first, and then the sensors."""

    def __init__(self, arc: Arc, settings: SmoothSettings, rates: Rates) -> None:
        self._arc, self._settings, self._rates = arc, settings, rates
        self._first: list[float] = []
        self._sigmas: list[float] = []
        self._fading: list[float] = []
        self._outputs: list[_Output] = []
        self._model = np.zeros(1, MODEL)
        self._model["rate"] = self._model["scale"] = self._model["inertia"] = ABSENT
        self._model["gate"], self._model["interval"] = settings.gate**2, rates.interval

    def _add(self, sigmas: Sequence[float], first: Array | float = 0.0, fading: float = 0.0) -> int:
        at = len(self._first)
        self._first += np.broadcast_to(first, len(sigmas)).tolist()
        self._sigmas += [max(sigma, _PINNED_SIGMA) for sigma in sigmas]
        self._fading += [fading] * len(sigmas)
        return at

    def _show(self, columns: list[str], total: Callable[[Array], Array], size: Array | float = 1.0) -> None:
        """The states just added."""
        self._outputs.append(_Output(columns, slice(len(self._first) - len(columns), len(self._first)), total, size))

    def add_gyro(self, name: str, gyro: Gyro) -> None:
        model, read, pinned = self._model, self._arc.samples["gyro"][0], self._settings.first_rate
        model["axes"], model["white"] = sensor_axes(gyro), np.square(gyro.axis_noise)
        model["bias_walk"] = gyro.bias_walk**2
        self._add([0.0] * 3, read - pinned) if pinned else self._add([gyro.bias_sigma] * 3)
        if self._rates.plan["unread"].any():
            sigma = np.sqrt(float(self._rates.plan["walk"].max()) * self._arc.duration)
            model["rate"] = self._add([sigma] * 3, sensor_axes(gyro) @ read)
        if gyro.scale_sigma:
            model["scale"], known = self._add([gyro.scale_sigma] * 3), np.diag(gyro.known_matrix)
            self._show(_axes(f"{name}_scale"), lambda scale: known * (1 + scale) - 1, np.abs(known))

    def add_dynamics(self, body: Spacecraft) -> None:
        model, (moments, axes), pinned = self._model, body.principal, self._settings.first_rate
        # Euler's equations need right-handed axes.
        model["axes"] = axes = axes * np.sign(np.linalg.det(axes))
        model["rigid"], model["moments"], model["white"] = 1, moments, np.square(body.noise / moments)
        model["rate"] = self._add([0.0] * 3, axes @ pinned) if pinned else self._add([body.rate_sigma] * 3)
        if body.inertia_sigma:
            model["inertia"] = self._add([body.inertia_sigma] * 3)
            self._show(_axes("inertia"), lambda logarithms: moments * np.exp(logarithms), moments)

    def add_sensors(self, sources: Sequence[Source]) -> None:
        table = self._arc.sensors
        table["bias"] = table["matrix"] = table["albedo"] = ABSENT
        for name, sensor in {source.name: source.sensor for source in sources}.items():
            own = np.array([source.name == name for source in sources])
            if isinstance(sensor, VectorSensor):
                table["bias"][own], table["matrix"][own] = self._add_calibration(name, sensor)
            elif isinstance(sensor, Photodiodes):
                table["usual_albedo"][own], table["albedo"][own] = sensor.albedo, self._add_albedo(name, sensor)
                table["sphere"][own] = sensor.albedo_sphere

    def _add_calibration(self, name: str, sensor: VectorSensor) -> tuple[int, int]:
        """The states are of the readings with the known calibration taken out."""
        bias = matrix = ABSENT
        known, gain = sensor.known_matrix, float(np.linalg.norm(sensor.known_matrix, 2))
        if sensor.bias_sigma:
            bias = self._add([sensor.bias_sigma / gain] * 3)
            self._show(_axes(f"{name}_bias"), lambda found: sensor.known_bias + found @ known.T, gain)
        if np.any(sensor.matrix_sigma):
            matrix = self._add(np.repeat(np.broadcast_to(sensor.matrix_sigma, 2), 3).tolist())
            basis = np.zeros((6, 3, 3))
            basis[range(6), *_TERMS] = basis[range(6), *_TERMS[::-1]] = 1
            whole = known @ np.concatenate([np.eye(3)[None], basis])
            offset, *slopes = (whole + whole.mT)[:, *_TERMS] / 2
            columns = [f"{name.replace('-', '_')}_{term}" for term in MATRIX_TERMS]
            self._show(columns, lambda found: offset - np.eye(3)[_TERMS] + found @ np.array(slopes), gain)
        return bias, matrix

    def _add_albedo(self, name: str, sensor: Photodiodes) -> int:
        if not sensor.albedo_sigma:
            return ABSENT
        at = self._add([sensor.albedo_sigma], fading=1 / sensor.albedo_time)
        self._show([f"{name.replace('-', '_')}_albedo"], lambda found: sensor.albedo + found)
        return at

    def problem(self) -> Problem:
        arc, pinned = self._arc, self._settings.first_attitude
        self._model["attitude"] = len(self._first)
        q = np.array(pinned or (0.0, 0.0, 0.0, 1.0))
        first = np.append(self._first, q / np.linalg.norm(q))
        prior = np.append(np.square(self._sigmas), [_PINNED_SIGMA**2 if pinned else UNKNOWN_VARIANCE] * 3)
        given = self._model, arc.samples, self._rates.plan, arc.readings, arc.sensors, np.zeros(len(arc.readings), "u1")
        return Problem(*given, first, prior, first.copy(), prior.copy(), np.array(self._fading))

    def further_columns(self, track: Array, sigmas: Array) -> Table:
        table: Table = {}
        for output in self._outputs:
            table |= spread(output.columns, output.total(track[:, output.at]))
            table |= spread([f"sigma_{name}" for name in output.columns], sigmas[:, output.at] * output.size)
        return table
