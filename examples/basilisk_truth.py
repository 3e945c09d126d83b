"""Basilisk flies a tumbling spacecraft, and our flight computer estimates its attitude over a socket.

    python examples/basilisk_truth.py [--seed N] [--duration SECONDS] [--connect URL]

The orbit, the dynamics, the magnetic field and the three sensors are all Basilisk's. It needs the `interop` extra.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from Basilisk.simulation import (
    GravityGradientEffector,
    imuSensor,
    magneticFieldCenteredDipole,
    magnetometer,
    spacecraft,
    starTracker,
)
from Basilisk.utilities import SimulationBaseClass, orbitalMotion, simIncludeGravBody, simSetPlanetEnvironment
from scipy.spatial.transform import Rotation

from ground import InputError, RunError, Scenario, load_scenario
from hil import Client

SCENARIO = Path(__file__).with_suffix(".toml")
FRAMES_PER_FIX = 10  # the tracker and the magnetometer are read once in this many frames
NANOTESLA = 1e9
ARCSEC = np.radians(1 / 3600)
WHITE = np.zeros((3, 3))  # Basilisk's sensor errors are random walks unless they are told to forget


def dcm_SB(sensor: Any) -> np.ndarray:
    """Basilisk wants the matrix from body to sensor axes. Our mount goes the other way."""
    return Rotation.from_quat(sensor.mount).as_matrix().T


class World:
    """A low orbit, gravity-gradient torque, and sensors as noisy as the scenario says."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.period = scenario.flight.period
        self.body = spacecraft.Spacecraft()
        self.body.hub.mHub, self.body.hub.IHubPntBc_B = 750.0, np.diag([900.0, 800.0, 600.0]).tolist()
        self.body.hub.sigma_BNInit = Rotation.random(rng=random).as_mrp().tolist()
        self.body.hub.omega_BN_BInit = random.normal(0, np.radians(0.5), 3).tolist()
        gradient = self._add_earth()
        self.field = magneticFieldCenteredDipole.MagneticFieldCenteredDipole()
        simSetPlanetEnvironment.centeredDipoleMagField(self.field, "earth")
        self.field.addSpacecraftToModel(self.body.scStateOutMsg)
        self._add_sensors(scenario, random)

        self.simulation = SimulationBaseClass.SimBaseClass()
        task = self.simulation.CreateNewTask("step", round(self.period * 1e9))
        self.simulation.CreateNewProcess("truth").addTask(task)
        for module in (self.body, gradient, self.field, self.gyro, self.tracker, self.mag):
            self.simulation.AddModelToTask("step", module)
        self.simulation.InitializeSimulation()

    def _add_earth(self) -> Any:
        self.planets = simIncludeGravBody.gravBodyFactory()
        earth = self.planets.createEarth()
        earth.isCentralBody = True
        self.planets.addBodiesTo(self.body)
        orbit = orbitalMotion.ClassicElements()
        orbit.a, orbit.e, orbit.i, orbit.Omega, orbit.omega, orbit.f = 6878e3, 1e-3, np.radians(51.6), 0.8, 0.0, 1.5
        self.body.hub.r_CN_NInit, self.body.hub.v_CN_NInit = orbitalMotion.elem2rv(earth.mu, orbit)
        gradient = GravityGradientEffector.GravityGradientEffector()
        gradient.addPlanetName(earth.planetName)
        self.body.addDynamicEffector(gradient)
        return gradient

    def _add_sensors(self, scenario: Scenario, random: np.random.Generator) -> None:
        gyro, tracker, mag = (scenario.sensors[name] for name in ("gyro", "tracker", "mag"))
        self.bias_B = random.normal(0, gyro.bias_sigma, 3)
        self.gyro = imuSensor.ImuSensor()
        self.gyro.dcm_PB, self.gyro.senRotBias = dcm_SB(gyro), dcm_SB(gyro) @ self.bias_B
        self.gyro.PMatrixGyro = np.eye(3) * gyro.noise / np.sqrt(self.period)
        self.gyro.setAMatrixGyro(WHITE)
        self.gyro.scStateInMsg.subscribeTo(self.body.scStateOutMsg)

        self.tracker = starTracker.StarTracker()
        self.tracker.dcm_CB = dcm_SB(tracker).tolist()
        self.tracker.PMatrix = dcm_SB(tracker).T @ np.diag(tracker.noise)  # it adds the noise in body axes
        self.tracker.setAMatrix(WHITE)
        self.tracker.scStateInMsg.subscribeTo(self.body.scStateOutMsg)

        self.mag = magnetometer.Magnetometer()
        self.mag.dcm_SB, self.mag.senNoiseStd = dcm_SB(mag), [mag.noise / NANOTESLA] * 3
        self.mag.setAMatrix(WHITE)
        self.mag.stateInMsg.subscribeTo(self.body.scStateOutMsg)
        self.mag.magInMsg.subscribeTo(self.field.envOutMsgs[0])
        for sensor in (self.gyro, self.tracker, self.mag):
            sensor.RNGSeed = int(random.integers(1, 2**31 - 1))

    def sense(self, client: Client) -> None:
        """Advance to the end of the client's next frame, and hand it the readings."""
        self.simulation.TotalSim.SingleStepProcesses()
        if client.frame > 0:
            client.add_reading("gyro", np.divide(self.gyro.sensorOutMsg.read().DRFramePlatform, self.period))
        if client.frame % FRAMES_PER_FIX == 0:
            w, x, y, z = self.tracker.sensorOutMsg.read().qInrtl2Case  # the same four numbers, scalar first
            client.add_reading("tracker", (x, y, z, w))
            field_S = np.multiply(self.mag.tamDataOutMsg.read().tam_S, NANOTESLA)
            field_N = np.multiply(self.field.envOutMsgs[0].read().magField_N, NANOTESLA)
            client.add_reading("mag", field_S, reference=field_N)

    def error_of(self, estimate: dict[str, Any]) -> np.ndarray:
        """Truth less estimate, in body axes: attitude in rad, then gyro bias in rad/s."""
        attitude = Rotation.from_mrp(self.body.scStateOutMsg.read().sigma_BN)
        turn = Rotation.from_quat(estimate["q"]).inv() * attitude
        return np.concatenate([turn.as_rotvec(), self.bias_B - estimate["bias"]])


@dataclass(frozen=True)
class Flight:
    """The MEKF's six errors and their covariance at each fix, and the innovation packet of each reading."""

    t: np.ndarray
    errors: np.ndarray
    covariances: np.ndarray
    innovations: list[dict[str, Any]]

    @property
    def nees(self) -> np.ndarray:
        """The normalised estimation error squared. It averages 6 if the covariance tells the truth."""
        return np.einsum("ki,kij,kj->k", self.errors, np.linalg.inv(self.covariances), self.errors)


def symmetric(lower_triangle: list[float]) -> np.ndarray:
    matrix = np.zeros((6, 6))
    matrix[np.tril_indices(6)] = lower_triangle
    return matrix + np.tril(matrix, -1).T


def fly(scenario: Scenario, link: str, seed: int, duration: float) -> Flight:
    world = World(scenario, seed)
    rows, innovations = [], []
    with Client(scenario, link) as client:
        for frame in range(round(duration / world.period) + 1):
            world.sense(client)
            reply = client.step()
            innovations += reply["innovation"]
            for estimate in reply["mekf_telemetry"] if frame % FRAMES_PER_FIX == 0 else ():
                rows.append((estimate["time_ns"] / 1e9, world.error_of(estimate), symmetric(estimate["covariance"])))
    if not rows:
        raise RunError(f"the MEKF gave no estimate in {duration:g} s")
    return Flight(*map(np.array, zip(*rows, strict=True)), innovations)


def report(flight: Flight) -> None:
    print(f"{'':>6}{'attitude, arcsec':>20}{'gyro bias, deg/h':>20}")
    print(f"{'t, s':>6}{'error':>10}{'sigma':>10}{'error':>10}{'sigma':>10}{'NEES':>8}")
    for k in np.unique(np.geomspace(1, len(flight.t), 8).round().astype(int)) - 1:
        errors = np.linalg.norm(flight.errors[k].reshape(2, 3), axis=1) / ARCSEC  # an arcsec/s is a deg/h
        sigmas = np.sqrt(np.diag(flight.covariances[k]).reshape(2, 3).sum(axis=1)) / ARCSEC
        columns = "".join(f"{error:>10.3f}{sigma:>10.3f}" for error, sigma in zip(errors, sigmas, strict=True))
        print(f"{flight.t[k]:>6.0f}{columns}{flight.nees[k]:>8.1f}")
    print(f"mean NEES {flight.nees.mean():.1f}; over many seeds it should average 6")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--duration", type=float, default=300, help="seconds to simulate")
    parser.add_argument("--connect", default="tcp", metavar="URL", help=f"a `flightsw serve` of {SCENARIO.name}")
    arguments = parser.parse_args()
    try:
        report(fly(load_scenario(SCENARIO), arguments.connect, arguments.seed, arguments.duration))
    except (InputError, RunError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
