"""The simulated twin of each kind of device, for any world to use."""

from typing import Final

from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from ground.truth.twins import attitude, gyro, twin, vector

TWINS: Final[dict[type, type[twin.Twin]]] = {
    Gyro: gyro.GyroTwin,
    VectorSensor: vector.VectorTwin,
    AttitudeSensor: attitude.AttitudeTwin,
}
