"""Simulated logs with known mounts, and the errors of an alignment against them."""

import csv
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

import ground
from ground.analysis.alignment.solve import align
from ground.analysis.alignment.summary import summarise
from ground.data.readings import Channel
from ground.truth.slews import World

METHODS = ("batch", "kalman", "two-stage")
STAGGERED = {"truth.offsets": {"st2": 3, "sun": 7}}
NO_SLEWS = {"truth.amplitudes": [0, 0, 0]}
OUTLIERS = {"truth.outlier_rate": 0.01, "truth.first_outlier": "st1"}
EXTENDED = {
    "sensors.mag": {"kind": "vector", "noise": 50},
    "truth.gyro_scale": 3e-4,
    "truth.magnetometer_scale": 5e-3,
    "truth.magnetometer_bias": 300,
    "align.magnetometers": ["mag"],
}


def trackers(*boresights_deg):
    """Settings for further trackers, t0 onwards, from (azimuth, elevation)."""
    mounts = [Rotation.from_euler("ZY", [az, 90 - el], degrees=True).as_quat() for az, el in boresights_deg]
    tracker = {"kind": "vector", "direction": True, "noise_arcsec": 5}
    return {f"sensors.t{i}": {**tracker, "mount": mount} for i, mount in enumerate(mounts)}


@dataclass
class Case:
    scenario: ground.Scenario
    world: World
    channels: dict

    @property
    def true_mounts(self):
        return self.world.findings()["true_mounts"]

    def align(self, method=None):
        return align(self.scenario, self.channels, method)

    def summary(self, method=None):
        return summarise(self.align(method))


def simulate(settings=None, seed=0):
    scenario = ground.load_scenario("alignment", {"link.batch": 100_000, **(settings or {})}, seed=seed)
    world = World(scenario)
    (segment,) = world.segments()
    return Case(scenario, world, dict(segment.channels))


def spoiled(channel, rows, rotation_vector):
    """The channel of a vector sensor with some readings turned."""
    values = channel.values.copy()
    values[rows] = Rotation.from_rotvec(rotation_vector).apply(values[rows])
    return Channel(channel.time_ns, values, channel.references)


def shared_mounts(data, kind):
    with (data / "alignment" / "mounts.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == kind]
    return {row["sensor"]: [float(row[f"q{axis}"]) for axis in "xyzw"] for row in rows}


def mount_errors(mounts, true_mounts):
    """The further turn, in body axes, that each mount needs: (sensors, 3)."""
    truth, found = (Rotation.from_quat([table[name] for name in true_mounts]) for table in (true_mounts, mounts))
    return (truth * found.inv()).as_rotvec()


def relative_errors(mounts, true_mounts):
    """The same, less the first sensor's, as one vector. It holds for any common rotation."""
    truth, found = (Rotation.from_quat([table[name] for name in true_mounts]) for table in (true_mounts, mounts))
    return mount_errors(
        dict(zip(true_mounts, (truth[0] * found[0].inv() * found).as_quat(), strict=True)), true_mounts
    )[1:].ravel()


def nees(errors, covariance):
    return float(np.ravel(errors) @ np.linalg.solve(covariance, np.ravel(errors)))


def relative_nees(summary, true_mounts):
    return nees(relative_errors(summary["mounts"], true_mounts), summary["relative"]["covariance"])
