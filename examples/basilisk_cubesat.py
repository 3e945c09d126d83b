"""Our flight software detumbles and points the `cubesat`, with Basilisk as the truth, over a socket.

    python examples/basilisk_cubesat.py [--seed N] [--duration SECONDS] [--connect URL]

The orbit, the body, its wheels and coils, the field, the eclipses and the sensors are all Basilisk's. Its Earth is
dark, so a flight computer that you serve needs `--set sensors.css.albedo=0 --set sensors.css.albedo_sigma=0`.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation import (
    GravityGradientEffector,
    MtbEffector,
    coarseSunSensor,
    eclipse,
    imuSensor,
    magneticFieldCenteredDipole,
    magnetometer,
    reactionWheelStateEffector,
    spacecraft,
)
from Basilisk.utilities import (
    SimulationBaseClass,
    orbitalMotion,
    simIncludeGravBody,
    simIncludeRW,
    simSetPlanetEnvironment,
)
from scipy.spatial.transform import Rotation

from ground import InputError, RunError, Scenario, load_scenario
from hil import Client

DARK_EARTH = {"sensors.css.albedo": 0, "sensors.css.albedo_sigma": 0}
FRAMES_PER_FIX = 4  # the magnetometer and the photodiodes are read once in this many frames
FRAMES_PER_ORBIT_STATE = 240
NANOTESLA = 1e9
SUN = np.array([1.496e11, 0.0, 0.0])  # m, at the March equinox
WHITE = np.zeros((3, 3))  # Basilisk's sensor errors are random walks unless they are told to forget
MODES = ("detumble", "acquire", "point", "safe")


class Spacecraft:
    """The scenario's spacecraft. Change it, or add to its tasks "step" and "fix", and then call `start`."""

    def __init__(self, scenario: Scenario, seed: int, wheel_inertia: float = 1.6e-5, steps_a_frame: int = 1) -> None:
        self.scenario, self.wheel_inertia, self.steps_a_frame = scenario, wheel_inertia, steps_a_frame
        random = np.random.default_rng(seed)
        self.body, spin = spacecraft.Spacecraft(), random.standard_normal(3)
        # Our inertia leaves out that of the wheels about their axes, and Basilisk's includes it.
        axes = scenario.sensors["wheels"].unit_axes
        self.inertia = scenario.spacecraft.matrix + wheel_inertia * axes.T @ axes
        self.body.hub.mHub, self.body.hub.IHubPntBc_B = 4.0, self.inertia.tolist()
        self.body.hub.sigma_BNInit = Rotation.random(rng=random).as_mrp().tolist()
        self.body.hub.omega_BN_BInit = (scenario.truth.options.tumble * spin / np.linalg.norm(spin)).tolist()
        self._add_surroundings(random)
        self._add_actuators()
        self._add_sensors(random)

        self.simulation = SimulationBaseClass.SimBaseClass()
        process = self.simulation.CreateNewProcess("truth")
        tasks = {
            "step": (1 / steps_a_frame, (self.wheels, self.coils, self.body, self.gradient, self.field, self.gyro)),
            "fix": (FRAMES_PER_FIX, (self.shadow, self.mag, *self.cells)),
        }
        for name, (frames, modules) in tasks.items():
            process.addTask(self.simulation.CreateNewTask(name, round(frames * scenario.flight.period_ns)))
            for module in modules:
                self.simulation.AddModelToTask(name, module)

    def _add_surroundings(self, random: np.random.Generator) -> None:
        self.planets = simIncludeGravBody.gravBodyFactory()
        earth = self.planets.createEarth()
        earth.isCentralBody = True
        self.planets.addBodiesTo(self.body)
        orbit = orbitalMotion.ClassicElements()
        orbit.a, orbit.e, orbit.i = earth.radEquator + self.scenario.orbit.height, 0.0, self.scenario.orbit.inclination
        orbit.Omega, orbit.omega, orbit.f = random.uniform(0, 2 * np.pi, 3)
        self.body.hub.r_CN_NInit, self.body.hub.v_CN_NInit = orbitalMotion.elem2rv(earth.mu, orbit)
        self.gradient = GravityGradientEffector.GravityGradientEffector()
        self.gradient.addPlanetName(earth.planetName)
        self.body.addDynamicEffector(self.gradient)
        self.field = magneticFieldCenteredDipole.MagneticFieldCenteredDipole()
        simSetPlanetEnvironment.centeredDipoleMagField(self.field, "earth")
        self.field.addSpacecraftToModel(self.body.scStateOutMsg)
        self.sun, self.earth = (
            messaging.SpicePlanetStateMsg().write(
                messaging.SpicePlanetStateMsgPayload(PlanetName=name, PositionVector=at)
            )
            for name, at in (("sun", SUN.tolist()), ("earth", [0.0] * 3))
        )
        self.shadow = eclipse.Eclipse()
        self.shadow.addSpacecraftToModel(self.body.scStateOutMsg)
        self.shadow.addPlanetToModel(self.earth)
        self.shadow.sunInMsg.subscribeTo(self.sun)

    def _add_actuators(self) -> None:
        wheels, coils = self.scenario.sensors["wheels"], self.scenario.sensors["coils"]
        self.wheel_axes, self.factory = wheels.unit_axes, simIncludeRW.rwFactory()
        for axis in self.wheel_axes:
            rpm = wheels.max_momentum / self.wheel_inertia * 30 / np.pi
            limits = {"u_max": float(wheels.max_torque), "Omega_max": rpm, "Js": self.wheel_inertia}
            self.factory.create("custom", axis, cViscous=wheels.friction * self.wheel_inertia, **limits)
        self.wheels = reactionWheelStateEffector.ReactionWheelStateEffector()
        self.factory.addToSpacecraft("wheels", self.wheels, self.body)
        self._torques = messaging.ArrayMotorTorqueMsgPayload()
        self.torque_message = messaging.ArrayMotorTorqueMsg().write(self._torques)
        self.wheels.rwMotorCmdInMsg.subscribeTo(self.torque_message)

        # The body's own dipole is one more coil, which is always on.
        self.own_dipole = float(np.linalg.norm(self.scenario.truth.options.dipole))
        axes = np.vstack([coils.unit_axes, np.divide(self.scenario.truth.options.dipole, self.own_dipole or 1.0)])
        layout = messaging.MTBArrayConfigMsgPayload(numMTB=len(axes), GtMatrix_B=axes.T.ravel().tolist())
        layout.maxMtbDipoles = [coils.max_dipole] * len(coils.axes) + [self.own_dipole]
        self.coil_layout = messaging.MTBArrayConfigMsg().write(layout)
        self._dipoles = messaging.MTBCmdMsgPayload()
        self.dipole_message = messaging.MTBCmdMsg().write(self._dipoles)
        self.coils = MtbEffector.MtbEffector()
        self.coils.mtbCmdInMsg.subscribeTo(self.dipole_message)
        self.coils.mtbParamsInMsg.subscribeTo(self.coil_layout)
        self.coils.magInMsg.subscribeTo(self.field.envOutMsgs[0])
        self.body.addDynamicEffector(self.coils)

    def _add_sensors(self, random: np.random.Generator) -> None:
        gyro, mag, cells = (self.scenario.sensors[name] for name in ("gyro", "mag", "css"))
        self.gyro = imuSensor.ImuSensor()
        self.gyro.senRotBias = random.normal(0, gyro.bias_sigma, 3)
        self.gyro.PMatrixGyro = np.eye(3) * gyro.noise / np.sqrt(self.scenario.flight.period)
        self.gyro.setAMatrixGyro(WHITE)
        self.gyro.scStateInMsg.subscribeTo(self.body.scStateOutMsg)

        self.mag = magnetometer.Magnetometer()
        self.mag.senNoiseStd = [mag.noise / NANOTESLA] * 3
        self.mag.senBias = random.normal(0, mag.bias_sigma / NANOTESLA, 3)
        self.mag.setAMatrix(WHITE)
        self.mag.stateInMsg.subscribeTo(self.body.scStateOutMsg)
        self.mag.magInMsg.subscribeTo(self.field.envOutMsgs[0])

        self.cells = [coarseSunSensor.CoarseSunSensor() for _ in cells.normals]
        for cell, normal in zip(self.cells, cells.unit_normals, strict=True):
            cell.nHat_B, cell.fov, cell.senNoiseStd, cell.minOutput = normal, np.pi / 2, cells.noise, -1.0
            cell.setAMatrix(WHITE[:1, :1])
            cell.stateInMsg.subscribeTo(self.body.scStateOutMsg)
            cell.sunInMsg.subscribeTo(self.sun)
            cell.sunEclipseInMsg.subscribeTo(self.shadow.eclipseOutMsgs[0])
        for sensor in (self.gyro, self.mag, *self.cells):
            sensor.RNGSeed = int(random.integers(1, 2**31 - 1))

    def start(self) -> None:
        """Run frame 0."""
        self.simulation.InitializeSimulation()
        self.state, self.spin = self.body.scStateOutMsg.addSubscriber(), self.gyro.sensorOutMsg.addSubscriber()
        self.speeds, self._step = (
            self.wheels.rwSpeedOutMsg.addSubscriber(),
            self.simulation.TotalSim.SingleStepProcesses,
        )
        self._step()

    def advance(self, torques: list[float], dipoles: list[float]) -> None:
        """Over one frame, under these commands."""
        self._torques.motorTorque, self._dipoles.mtbDipoleCmds = torques, [*dipoles, self.own_dipole]
        self.torque_message.write(self._torques)
        self.dipole_message.write(self._dipoles)
        for _ in range(self.steps_a_frame):
            self._step()

    def sense(self, client: Client) -> None:
        """Hand the client the readings of its next frame."""
        state = self.state()
        # A wheel's own message is written before the body moves, and so is a step old.
        speeds = self.body.dynManager.getStateObject(self.wheels.nameOfReactionWheelOmegasState).getState()
        client.add_reading("wheels", self.wheel_inertia * (np.ravel(speeds) + self.wheel_axes @ state.omega_BN_B))
        if client.frame > 0:
            client.add_reading("gyro", np.divide(self.spin().DRFramePlatform, self.scenario.flight.period))
        if client.frame % FRAMES_PER_FIX == 0:
            field_N = np.multiply(self.field.envOutMsgs[0].read().magField_N, NANOTESLA)
            client.add_reading("mag", np.multiply(self.mag.tamDataOutMsg.read().tam_S, NANOTESLA), reference=field_N)
            client.add_reading("css", [cell.cssDataOutMsg.read().OutputData for cell in self.cells], reference=SUN)
        if client.frame % FRAMES_PER_ORBIT_STATE == 0:
            client.add_packet("orbit_state", position=state.r_BN_N, velocity=state.v_BN_N)

    def pointing_error(self) -> float:
        """From +z to the nadir and +y against the orbit's normal, in rad."""
        state = self.state()
        wanted = [np.negative(state.r_BN_N), np.cross(state.v_BN_N, state.r_BN_N)]
        target, _ = Rotation.align_vectors(wanted, [[0, 0, 1], [0, 1, 0]], weights=[np.inf, 1])
        return float((target.inv() * Rotation.from_mrp(state.sigma_BN)).magnitude())


def fly(scenario: Scenario, link: str, seed: int, duration: float) -> Iterator[dict[str, Any]]:
    """The mode, and the true rate and pointing error, every ten seconds."""
    craft, period = Spacecraft(scenario, seed), scenario.flight.period
    craft.start()
    with Client(scenario, link) as client:
        for frame in range(round(duration / period) + 1):
            craft.sense(client)
            (control,) = client.step()["control_telemetry"]
            if frame % round(10 / period) == 0:
                truth = {"rate": np.linalg.norm(craft.state().omega_BN_B), "error": craft.pointing_error()}
                yield {"t": frame * period, "mode": MODES[control["mode"]], **truth}
            craft.advance(client.command("wheels"), client.command("coils"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--duration", type=float, default=8000, help="seconds to simulate")
    parser.add_argument("--connect", default="tcp", metavar="URL", help="a `flightsw serve cubesat`")
    arguments = parser.parse_args()
    print(f"{'t, s':>6}  {'mode':<10}{'rate, deg/s':>12}{'pointing error, deg':>22}")
    try:
        for row in fly(load_scenario("cubesat", DARK_EARTH), arguments.connect, arguments.seed, arguments.duration):
            if row["t"] % 500 == 0:
                rate, error = np.degrees([row["rate"], row["error"]])
                print(f"{row['t']:>6.0f}  {row['mode']:<10}{rate:>12.3f}{error:>22.2f}", flush=True)
    except (InputError, RunError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
