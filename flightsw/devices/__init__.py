"""One module for each kind of sensor or actuator. `Sensor` says what such a module gives."""

from typing import Final

from flightsw.devices.actuators import COILS, WHEELS, Coils, Wheels
from flightsw.devices.attitude import ATTITUDE, AttitudeSensor
from flightsw.devices.custom import CUSTOM, CustomSensor
from flightsw.devices.gyro import GYRO, Gyro
from flightsw.devices.photodiodes import PHOTODIODES, Photodiodes
from flightsw.devices.sensor import CalibratedSensor, MountedSensor, Quadruple, Sensor, Triple
from flightsw.devices.single_axis import ACTUATOR, ANGLE, Actuator, AngleSensor
from flightsw.devices.star_mapper import MAX_SLITS, STAR_MAPPER, StarMapper
from flightsw.devices.vector import VECTOR, VectorSensor

__all__ = [
    "ACTUATOR", "ANGLE", "ATTITUDE", "COILS", "CUSTOM", "GYRO", "KINDS", "MAX_SLITS", "PHOTODIODES", "STAR_MAPPER",
    "VECTOR", "WHEELS", "Actuator", "AngleSensor", "AttitudeSensor", "CalibratedSensor", "Coils", "CustomSensor",
    "Gyro", "MountedSensor", "Photodiodes", "Quadruple", "Sensor", "StarMapper", "Triple", "VectorSensor", "Wheels",
]  # fmt: skip

KINDS: Final[dict[str, type[Sensor]]] = {
    "gyro": Gyro,
    "vector": VectorSensor,
    "attitude": AttitudeSensor,
    "photodiodes": Photodiodes,
    "star-mapper": StarMapper,
    "angle": AngleSensor,
    "actuator": Actuator,
    "custom": CustomSensor,
}
ACTUATOR_KINDS: Final[dict[str, type[Sensor]]] = {"wheels": Wheels, "coils": Coils}
"""The kinds of `[actuators.NAME]`. In a load they are among the sensors, after the others."""
