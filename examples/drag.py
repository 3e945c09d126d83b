"""Parts of the truth, in plain Python: air drag on the `cubesat`, and a horizon sensor.

flightsw run cubesat --plugin examples/drag.py --set sensors.horizon.kind=custom --set sensors.horizon.size=3
"""

import numpy as np
from scipy.spatial.transform import Rotation

DENSITY = 2e-12  # kg/m^3: 500 km, under an active Sun
DRAG_COEFFICIENT = 2.2
FACES = np.array([0.034, 0.034, 0.01])  # m^2, normal to x, y and z
CENTRE_OF_PRESSURE = np.array([0.002, 0.0, 0.02])  # m, from the centre of mass


def simulate_torque(q, velocity):
    """In N m and body axes."""
    wind = Rotation.from_quat(q).apply(velocity, inverse=True)
    force = -0.5 * DENSITY * DRAG_COEFFICIENT * (FACES @ np.abs(wind)) * wind
    return np.cross(CENTRE_OF_PRESSURE, force)


def simulate_horizon(q, position, random):
    """The nadir in body axes, while the Earth is within 30 deg of +z."""
    nadir = Rotation.from_quat(q).apply(-position / np.linalg.norm(position), inverse=True)
    return nadir + random.normal(0, 0.002, 3) if nadir[2] > np.cos(np.radians(30)) else None
