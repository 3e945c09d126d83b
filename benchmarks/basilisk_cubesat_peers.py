"""Basilisk's side of two comparisons on the `cubesat`, as examples/basilisk_cubesat.py builds it.

Both start at the nadir, where Basilisk has least to do.
"""

import socket
import struct
import subprocess
import sys
import time
import weakref

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import (
    attTrackingError,
    dipoleMapping,
    hillPoint,
    inertialUKF,
    mrpFeedback,
    mtbMomentumManagementSimple,
    rwMotorTorque,
    stComm,
    tamComm,
    torque2Dipole,
)
from Basilisk.simulation import simpleNav, starTracker
from scipy.spatial.transform import Rotation

from benchmarks.basilisk_peers import Measure, require
from benchmarks.cores import pinned
from examples.basilisk_cubesat import FRAMES_PER_FIX, WHITE, Spacecraft
from ground import load_scenario

_SETTLING_STEPS, _TIMED_STEPS = 2000, 12_000
_PATIENCE = 30.0  # s
_TRACKER_NOISE = 1e-3  # rad
# From the body to Basilisk's Hill frame (up, forward, the orbit's normal), when it points at the nadir.
_NADIR_IN_HILL = Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])

# The attitude, the gyro, the wheels, the magnetometer and the photodiodes; then torques and dipoles.
_READINGS, _COMMANDS = struct.Struct("19d"), struct.Struct("7d")
# The least that a controller can do, so that the time is the plant's and the link's.
_CONTROLLER = f"""
import socket, struct, sys
link = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
readings, commands = struct.Struct("{_READINGS.format}"), struct.Struct("{_COMMANDS.format}")
while message := link.recv(readings.size, socket.MSG_WAITALL):
    a, b, c, p, q, r = readings.unpack(message)[:6]
    x, y, z = 1e-3 * a + 3e-3 * p, 1e-3 * b + 3e-3 * q, 1e-3 * c + 3e-3 * r
    link.sendall(commands.pack(x + y + z, y - x + z, z - x - y, x - y + z, 0, 0, 0))
"""


def _at_the_nadir() -> Spacecraft:
    craft = Spacecraft(load_scenario("cubesat", {"truth.tumble": 0}), seed=0)
    up, forward = (np.ravel(v) / np.linalg.norm(v) for v in (craft.body.hub.r_CN_NInit, craft.body.hub.v_CN_NInit))
    hill = Rotation.from_matrix(np.column_stack([up, forward, np.cross(up, forward)]))
    craft.body.hub.sigma_BNInit = (hill * _NADIR_IN_HILL).as_mrp().tolist()
    return craft


def _stop_controller(link: socket.socket, process: subprocess.Popen[bytes]) -> None:
    link.close()
    process.kill()
    process.wait()


def closed_loop(cores: tuple[int, int] | None = None) -> Measure:
    """A step of the spacecraft, which sends its readings to a controller in another process and takes its commands.

    `cores` are those of the plant and of the controller, which may be the same. The controller's process ends
    when the returned function is dropped.
    """
    plant_core, controller_core = cores or (None, None)
    with socket.create_server(("127.0.0.1", 0)) as server, pinned(controller_core):
        server.settimeout(_PATIENCE)
        process = subprocess.Popen([sys.executable, "-I", "-c", _CONTROLLER, str(server.getsockname()[1])])
        link, _ = server.accept()
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with pinned(plant_core):
        craft = _at_the_nadir()
        craft.start()
    mag, cells = craft.mag.tamDataOutMsg.addSubscriber(), [cell.cssDataOutMsg.addSubscriber() for cell in craft.cells]

    def measure(steps: int) -> float:
        with pinned(plant_core):
            began = time.perf_counter()
            for step in range(steps):
                if step % FRAMES_PER_FIX == 0:
                    fix = (*mag().tam_S, *(cell().OutputData for cell in cells))
                motion = (*craft.state().sigma_BN, *craft.spin().AngVelPlatform, *craft.speeds().wheelSpeeds[:4])
                link.sendall(_READINGS.pack(*motion, *fix))
                commands = _COMMANDS.unpack(link.recv(_COMMANDS.size, socket.MSG_WAITALL))
                craft.advance(commands[:4], commands[4:])
            spent = time.perf_counter() - began
        # The gyro's bias, which this controller knows nothing of, holds it a little way off.
        require(np.abs(craft.state().sigma_BN).max() < 0.05, "the loop does not hold")
        return spent / steps

    weakref.finalize(measure, _stop_controller, link, process)
    measure(_SETTLING_STEPS)
    return measure


def _estimation(craft: Spacecraft, vehicle, wheels) -> tuple:
    """Basilisk has no attitude filter for a magnetometer and photodiodes, so a star tracker feeds its inertialUKF."""
    tracker, ukf = starTracker.StarTracker(), inertialUKF.inertialUKF()
    tracker.PMatrix = np.eye(3) * _TRACKER_NOISE
    tracker.setAMatrix(WHITE)
    tracker.scStateInMsg.subscribeTo(craft.body.scStateOutMsg)
    ukf.alpha, ukf.beta, ukf.kappa, ukf.switchMag = 0.02, 2.0, 0.0, 1.2
    ukf.stateInit = [*np.ravel(craft.body.hub.sigma_BNInit), 0.0, 0.0, 0.0]
    ukf.covarInit = np.diag([1e-4] * 3 + [1e-5] * 3).ravel().tolist()
    ukf.qNoise = np.diag([1e-10] * 3 + [1e-7] * 3).ravel().tolist()
    converter = stComm.stComm()
    converter.dcm_BP = np.eye(3).ravel().tolist()
    converter.stSensorInMsg.subscribeTo(tracker.sensorOutMsg)
    source = inertialUKF.STMessage()
    source.noise = (np.eye(3) * (_TRACKER_NOISE / 4) ** 2).ravel().tolist()
    ukf.STDatasStruct.STMessages, ukf.STDatasStruct.numST = [source], 1
    ukf.STDatasStruct.STMessages[0].stInMsg.subscribeTo(converter.stAttOutMsg)
    no_gyro = messaging.AccDataMsg().write(messaging.AccDataMsgPayload())
    ukf.massPropsInMsg.subscribeTo(vehicle)
    ukf.rwParamsInMsg.subscribeTo(wheels)
    ukf.rwSpeedsInMsg.subscribeTo(craft.wheels.rwSpeedOutMsg)
    ukf.gyrBuffInMsg.subscribeTo(no_gyro)
    # Basilisk complains of any message that is read before it is first written.
    converter.stAttOutMsg.write(messaging.STAttMsgPayload(MRP_BdyInrtl=ukf.stateInit[:3]))
    ukf.navStateOutMsg.write(messaging.NavAttMsgPayload(sigma_BN=ukf.stateInit[:3]))
    return tracker, converter, ukf, no_gyro


def _pointing(craft: Spacecraft, vehicle, wheels, attitude) -> tuple:
    orbit, hill, error = simpleNav.SimpleNav(), hillPoint.hillPoint(), attTrackingError.attTrackingError()
    orbit.scStateInMsg.subscribeTo(craft.body.scStateOutMsg)
    hill.transNavInMsg.subscribeTo(orbit.transOutMsg)
    error.sigma_R0R = _NADIR_IN_HILL.inv().as_mrp().tolist()
    error.attRefInMsg.subscribeTo(hill.attRefOutMsg)
    error.attNavInMsg.subscribeTo(attitude)
    feedback, motors = mrpFeedback.mrpFeedback(), rwMotorTorque.rwMotorTorque()
    feedback.K, feedback.P, feedback.Ki = 5e-4, 3e-3, -1.0
    feedback.guidInMsg.subscribeTo(error.attGuidOutMsg)
    feedback.vehConfigInMsg.subscribeTo(vehicle)
    feedback.rwParamsInMsg.subscribeTo(wheels)
    feedback.rwSpeedsInMsg.subscribeTo(craft.wheels.rwSpeedOutMsg)
    motors.controlAxes_B = np.eye(3).ravel().tolist()
    motors.vehControlInMsg.subscribeTo(feedback.cmdTorqueOutMsg)
    motors.rwParamsInMsg.subscribeTo(wheels)
    craft.wheels.rwMotorCmdInMsg.subscribeTo(motors.rwMotorTorqueOutMsg)
    return orbit, hill, error, feedback, motors


def _unloading(craft: Spacecraft, wheels) -> tuple:
    field, wanted = tamComm.tamComm(), mtbMomentumManagementSimple.mtbMomentumManagementSimple()
    field.dcm_BS = np.eye(3).ravel().tolist()
    field.tamInMsg.subscribeTo(craft.mag.tamDataOutMsg)
    wanted.Kp = 2e-3
    wanted.rwParamsInMsg.subscribeTo(wheels)
    wanted.rwSpeedsInMsg.subscribeTo(craft.wheels.rwSpeedOutMsg)
    dipole, shares = torque2Dipole.torque2Dipole(), dipoleMapping.dipoleMapping()
    dipole.tauRequestInMsg.subscribeTo(wanted.tauMtbRequestOutMsg)
    dipole.tamSensorBodyInMsg.subscribeTo(field.tamOutMsg)
    shares.steeringMatrix = np.eye(4, 3).ravel().tolist()
    shares.dipoleRequestBodyInMsg.subscribeTo(dipole.dipoleRequestOutMsg)
    shares.mtbArrayConfigParamsInMsg.subscribeTo(craft.coil_layout)
    craft.coils.mtbCmdInMsg.subscribeTo(shares.dipoleRequestMtbOutMsg)
    return field, wanted, dipole, shares


def whole_simulation() -> float:
    """Seconds a step of the spacecraft under Basilisk's own estimation and control, with no Python and no recording.

    It flies afresh, and stops before the attitude's parameters change sets: its filter, as we tune it, fails there.
    """
    craft = _at_the_nadir()
    inertia = messaging.VehicleConfigMsgPayload(ISCPntB_B=craft.inertia.ravel().tolist())
    vehicle, wheels = messaging.VehicleConfigMsg().write(inertia), craft.factory.getConfigMessage()
    tracker, converter, ukf, _no_gyro = _estimation(craft, vehicle, wheels)
    tasks = {"fix": (tracker, converter), "control": (ukf, *_pointing(craft, vehicle, wheels, ukf.navStateOutMsg))}
    tasks["control"] += _unloading(craft, wheels)
    simulation, period_ns = craft.simulation, craft.scenario.flight.period_ns
    simulation.CreateNewProcess("flight").addTask(simulation.CreateNewTask("control", period_ns))
    for name, modules in tasks.items():
        for module in modules:
            simulation.AddModelToTask(name, module)
    craft.start()
    for steps in (_SETTLING_STEPS, _TIMED_STEPS):
        simulation.ConfigureStopTime(simulation.TotalSim.CurrentNanos + steps * period_ns)
        began = time.perf_counter()
        simulation.ExecuteSimulation()
        spent = time.perf_counter() - began
    require(craft.pointing_error() < np.radians(2), f"it is {craft.pointing_error():.2g} rad from the nadir")
    return spent / _TIMED_STEPS
