"""Logs of a tumbling body with badly calibrated sensors, made with SciPy alone."""

import numpy as np
import tomli_w
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import ground
import hil

INERTIA = np.array([0.042, 0.036, 0.0095])
GYRO = {"kind": "gyro", "noise": 5e-5, "bias_walk": 1e-6, "bias_sigma": 3e-3}
MAG = {"kind": "vector", "noise": 200}
SUN = {"kind": "vector", "direction": True, "noise_deg": 0.3, "reference": [1, 0, 0]}


def free_motion(inertia, attitude, rate, t, torque=lambda t, attitude: 0, momentum=(0, 0, 0)):
    """Attitudes and rates by Euler's equations, in body axes."""

    def derivative(now, y):
        vector, scalar, w = y[:3], y[3], y[4:]
        moment = torque(now, Rotation.from_quat(y[:4])) - np.cross(w, inertia @ w + momentum)
        return [*(scalar * w + np.cross(vector, w)) / 2, -vector @ w / 2, *np.linalg.solve(inertia, moment)]

    y = solve_ivp(derivative, (t[0], t[-1]), [*attitude.as_quat(), *rate], "DOP853", t, rtol=1e-10, atol=1e-12).y.T
    return Rotation.from_quat(y[:, :4]), y[:, 4:]


class Tumble:
    """Readings each second. Spoil `gyro`, `mag` or `sun`, or set one to None, before `estimate`."""

    def __init__(self, seed, rate_deg=3.0, duration=1800):
        self.random = random = np.random.default_rng(seed)
        self.t = t = np.arange(duration + 1.0)
        rate = Rotation.random(rng=random).apply([np.radians(rate_deg), 0, 0])
        self.attitude, self.rate = free_motion(np.diag(INERTIA), Rotation.random(rng=random), rate, t)
        # A dipole, from a near-polar orbit whose plane is anywhere.
        anomaly = random.uniform(0, 2 * np.pi) + 1.107e-3 * t
        plane = Rotation.from_euler("ZX", [random.uniform(0, 2 * np.pi), 1.7])
        up = plane.apply(np.column_stack([np.cos(anomaly), np.sin(anomaly), 0 * t]))
        self.field = 24_000 * ([0, 0, 1] - 3 * up[:, 2:] * up)
        turns = (self.attitude[:-1].inv() * self.attitude[1:]).as_rotvec()
        bias = 3e-3 * random.standard_normal(3) + np.cumsum(self.noise(1e-6), axis=0)
        self.gyro = np.vstack([np.full(3, np.nan), turns]) + bias + self.noise(5e-5)
        self.mag = self.attitude.inv().apply(self.field) + self.noise(200)
        self.sun = self.attitude.inv().apply([1, 0, 0]) + self.noise(np.radians(0.3))

    def noise(self, sigma):
        return sigma * self.random.standard_normal((len(self.t), 3))

    def scenario(self, folder, settings=None, **choices):
        sensors = {"gyro": GYRO, "mag": MAG, "sun": SUN}
        sensors = {name: table for name, table in sensors.items() if getattr(self, name) is not None}
        columns = {name: getattr(self, name) for name in sensors} | {"mag_ref": self.field}
        header = ",".join(["t", *(f"{name}_{axis}" for name in columns for axis in "xyz")])
        rows = np.column_stack([self.t, *columns.values()]).tolist()
        (folder / "log.csv").write_text(
            "\n".join([header, *(",".join(map(repr, row)) for row in rows)]).replace("nan", "")
        )
        (folder / "tumble.toml").write_text(tomli_w.dumps({"sensors": sensors, "estimators": {"mekf": {}}}))
        return ground.load_scenario(folder / "tumble.toml", settings, **choices)

    def estimate(self, folder, settings=None, **choices):
        return hil.estimate(self.scenario(folder, settings, **choices), [folder / "log.csv"])

    def errors(self, estimates):
        rows = np.searchsorted(self.t, estimates["t"]).clip(max=len(self.t) - 1)
        found = Rotation.from_quat(np.column_stack([estimates[f"q{axis}"] for axis in "xyzw"]))
        return (found.inv() * self.attitude[rows]).as_rotvec()

    def score(self, estimates):
        """The RMS error of the last quarter in deg, and the share of all rows that are over 5 sigma off."""
        errors = self.errors(estimates)
        late = errors[estimates["t"] >= 0.75 * self.t[-1]]
        sigmas = np.column_stack([estimates.get(f"sigma_attitude_{axis}", np.inf + 0 * errors[:, 0]) for axis in "xyz"])
        return np.degrees(np.sqrt(np.mean(np.sum(late**2, axis=1)))), np.mean((np.abs(errors) > 5 * sigmas).any(axis=1))
