"""The simulated twin of each kind of device, for any world to use."""

from typing import Final

from flightsw.devices import AttitudeSensor, Gyro, Photodiodes, Sensor, VectorSensor
from ground.truth.twins import attitude, gyro, photodiodes, twin, vector

TWINS: Final[dict[type[Sensor], type[twin.Twin]]] = {
    Gyro: gyro.GyroTwin,
    VectorSensor: vector.VectorTwin,
    AttitudeSensor: attitude.AttitudeTwin,
    Photodiodes: photodiodes.PhotodiodeTwin,
}
