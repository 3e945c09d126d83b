"""Detumble with the coils, in plain NumPy: flightsw run cubesat --plugin examples/bdot.py"""

import numpy as np

TESLA = 1e-9


class Bdot:
    gain: float = 1e-4  # N m s
    telemetry = ("turning",)

    def start(self, t):
        self.direction, self.read_at = np.zeros(3), t
        self.turning, self.dipole = np.zeros(3), np.zeros(3)

    def control(self, t, mag):
        """`mag` is the latest reading: zeros before the first, and the same until the next."""
        strength = np.linalg.norm(mag)
        if strength > 0 and np.any(mag / strength != self.direction):
            if np.any(self.direction != 0):
                self.turning = (mag / strength - self.direction) / (t - self.read_at)
                self.dipole = -self.gain * self.turning / (strength * TESLA)
            self.direction, self.read_at = mag / strength, t
        return {"coils": self.dipole}
