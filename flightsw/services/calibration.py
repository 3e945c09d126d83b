"""Take the known bias and matrix out of each new reading of a gyro or a vector sensor, before any task uses it."""

from typing import Any

import numpy as np

from flightsw.core.bus import first_fresh, sensor_of
from flightsw.core.declaration import task
from flightsw.core.task import NoOptions, Stage, Vehicle
from flightsw.devices import CalibratedSensor, Gyro
from flightsw.devices.vector import SCALED_BY_CALIBRATION
from flightsw.jit import shape
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import dot, subtract, times, unit
from flightsw.records import Record


def _boot(options: NoOptions, vehicle: Vehicle) -> dict[str, Any]:
    count = len(vehicle.sensors)
    applies, bias, inverse = np.zeros(count, bool), np.zeros((count, 3)), np.zeros((count, 3, 3))
    for position, sensor in enumerate(vehicle.sensors.values()):
        if isinstance(sensor, CalibratedSensor) and sensor.calibrated:
            # A gyro's reading is in body axes by now.
            axes = sensor.to_body if isinstance(sensor, Gyro) else np.eye(3)
            applies[position], bias[position] = True, axes @ sensor.known_bias
            inverse[position] = axes @ np.linalg.inv(sensor.known_matrix) @ axes.T
    return {"settings": {"applies": applies, "bias": bias, "inverse": inverse}}


@task(stage=Stage.UPLINK, boot=_boot, needs=("uplink",), essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        position = reading.sensor
        if position < shape(settings.applies)[0] and settings.applies[position]:
            value = times(settings.inverse[position], subtract(reading.value, settings.bias[position]))
            if sensor_of(bus, reading).direction == SCALED_BY_CALIBRATION and dot(value, value) > 0.0:
                value = unit(value)
            reading.value[0], reading.value[1], reading.value[2] = value
    return OK
