"""Basilisk's side of two comparisons: a filter step, and a closed-loop step over TCP.

Each function sets its case up and returns a `Measure`, which runs that many steps, checks that they did their
job, and returns the mean seconds for one. Where there is a choice, it is the one that makes Basilisk faster.
"""

import socket
import struct
import subprocess
import sys
import time
import weakref
from collections.abc import Callable

import numpy as np
from Basilisk.architecture import messaging, sysModel
from Basilisk.fswAlgorithms import inertialUKF
from Basilisk.simulation import extForceTorque, spacecraft
from Basilisk.utilities import SimulationBaseClass
from scipy.spatial.transform import Rotation

from benchmarks.cores import pinned

Measure = Callable[[int], float]

_STEP_NS = 100_000_000
_INERTIA = np.diag([900.0, 800.0, 600.0])  # kg m^2
_SETTLING_STEPS = 2000
_PATIENCE = 30.0  # s

_SPIN = np.array([0.0, 0.0, 1.1e-3])  # rad/s, about a principal axis: once an orbit
_FIRST_ATTITUDE = Rotation.from_mrp([0.1, -0.2, 0.3])
_TRACKER_NOISE = 1e-4  # rad

_STATE, _TORQUE = struct.Struct("6d"), struct.Struct("3d")
_POINTING_LIMIT = 1e-6  # modified Rodrigues parameters
# The least that a controller can do, so that the time is the plant's and the link's.
_CONTROLLER = f"""
import socket, struct, sys
link = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
state, torque = struct.Struct("{_STATE.format}"), struct.Struct("{_TORQUE.format}")
while message := link.recv(state.size, socket.MSG_WAITALL):
    a, b, c, p, q, r = state.unpack(message)
    link.sendall(torque.pack(-300 * a - 400 * p, -300 * b - 400 * q, -300 * c - 400 * r))
"""


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise RuntimeError(f"Basilisk's time does not count: {otherwise}")


class _Filter:
    """inertialUKF with one star tracker, outside any simulation."""

    def __init__(self) -> None:
        self._ukf = ukf = inertialUKF.inertialUKF()
        ukf.alpha, ukf.beta, ukf.kappa, ukf.switchMag = 0.02, 2.0, 0.0, 1.2
        ukf.stateInit = [0.0] * 6
        ukf.covarInit = np.diag([0.04] * 3 + [4e-3] * 3).ravel().tolist()
        ukf.qNoise = np.diag([1e-12] * 3 + [1e-13] * 3).ravel().tolist()
        self._sighting, self._tracker = messaging.STAttMsgPayload(), messaging.STAttMsg()
        self._tracker.write(self._sighting)
        source = inertialUKF.STMessage()
        # A small angle is four times its modified Rodrigues parameters.
        source.noise = (np.eye(3) * (_TRACKER_NOISE / 4) ** 2).ravel().tolist()
        ukf.STDatasStruct.STMessages, ukf.STDatasStruct.numST = [source], 1
        ukf.STDatasStruct.STMessages[0].stInMsg.subscribeTo(self._tracker)
        vehicle = messaging.VehicleConfigMsgPayload(ISCPntB_B=_INERTIA.ravel().tolist())
        self._constants = (
            messaging.VehicleConfigMsg().write(vehicle),
            messaging.RWArrayConfigMsg().write(messaging.RWArrayConfigMsgPayload()),
            messaging.RWSpeedMsg().write(messaging.RWSpeedMsgPayload()),
            messaging.AccDataMsg().write(messaging.AccDataMsgPayload()),
        )
        inputs = ukf.massPropsInMsg, ukf.rwParamsInMsg, ukf.rwSpeedsInMsg, ukf.gyrBuffInMsg
        for reader, message in zip(inputs, self._constants, strict=True):
            reader.subscribeTo(message)
        ukf.SelfInit()
        ukf.Reset(0)
        self._idle = sysModel.SysModel()
        self._random = np.random.default_rng(0)
        self._now_ns = 0

    def run(self, steps: int) -> float:
        times_ns = self._now_ns + _STEP_NS * np.arange(1, steps + 1)
        truth = _FIRST_ATTITUDE * Rotation.from_rotvec(np.outer(times_ns / 1e9, _SPIN))
        measured = truth * Rotation.from_rotvec(self._random.normal(0, _TRACKER_NOISE, (steps, 3)))
        update, idle, clock = self._ukf.UpdateState, self._idle.UpdateState, time.perf_counter_ns
        spent_ns = 0
        for self._now_ns, mrp in zip(times_ns.tolist(), measured.as_mrp().tolist(), strict=True):
            now_ns = self._now_ns
            self._sighting.timeTag, self._sighting.MRP_BdyInrtl = now_ns, mrp
            self._tracker.write(self._sighting, now_ns)
            before = clock()
            idle(now_ns)
            between = clock()
            update(now_ns)
            spent_ns += clock() - between - (between - before)
        self._check(truth[-1])
        return spent_ns / steps / 1e9

    def _check(self, truth: Rotation) -> None:
        output = self._ukf.filtDataOutMsg.read()
        error = (truth.inv() * Rotation.from_mrp(output.state[:3])).magnitude()
        _require(output.numObs == 1 and abs(output.timeTag - self._now_ns / 1e9) < 1e-6, "the filter took no reading")
        _require(error < 3 * _TRACKER_NOISE, f"the filter is {error:.2g} rad from the truth")
        _require(np.allclose(output.state[3:], _SPIN, rtol=0, atol=_TRACKER_NOISE), "the filter has not found the rate")


def inertial_ukf() -> Measure:
    """A step of inertialUKF: six states, a prediction and an update with a fresh star-tracker reading.

    Only the module's own update is timed. The same call to an empty module is taken off, and with it the cost
    of Python and of the clock. Making and delivering the reading is not counted, nor is any scheduler.
    """
    running = _Filter()
    running.run(_SETTLING_STEPS)
    return running.run


def _start_controller(core: int | None) -> tuple[socket.socket, subprocess.Popen[bytes]]:
    with socket.create_server(("127.0.0.1", 0)) as server, pinned(core):
        server.settimeout(_PATIENCE)
        process = subprocess.Popen([sys.executable, "-I", "-c", _CONTROLLER, str(server.getsockname()[1])])
        link, _ = server.accept()
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link, process


def _stop_controller(link: socket.socket, process: subprocess.Popen[bytes]) -> None:
    link.close()
    process.kill()
    process.wait()


def closed_loop(cores: tuple[int, int] | None = None) -> Measure:
    """A step of a rigid body, with no orbit or sensor model, under a controller in another process.

    `cores` are those of the plant and of the controller, which may be the same. The controller's process ends
    when the returned function is dropped.
    """
    plant_core, controller_core = cores or (None, None)
    link, process = _start_controller(controller_core)
    body, torquer = spacecraft.Spacecraft(), extForceTorque.ExtForceTorque()
    body.hub.mHub, body.hub.IHubPntBc_B = 750.0, _INERTIA.tolist()
    body.hub.sigma_BNInit = _FIRST_ATTITUDE.as_mrp().tolist()
    # A steady disturbance, or the state would decay into subnormal numbers, which are slow.
    torquer.extTorquePntB_B = [1e-4, -1e-4, 1e-4]
    body.addDynamicEffector(torquer)
    command = messaging.CmdTorqueBodyMsgPayload()
    commands, read_state = messaging.CmdTorqueBodyMsg().write(command), body.scStateOutMsg.addSubscriber()
    torquer.cmdTorqueInMsg.subscribeTo(commands)
    with pinned(plant_core):
        simulation = SimulationBaseClass.SimBaseClass()
        simulation.CreateNewProcess("plant").addTask(simulation.CreateNewTask("step", _STEP_NS))
        for module in (torquer, body):
            simulation.AddModelToTask("step", module)
        simulation.InitializeSimulation()

    def measure(steps: int) -> float:
        # Quicker than ExecuteSimulation for each step, or than a Python module inside the simulation.
        advance = simulation.TotalSim.SingleStepProcesses
        with pinned(plant_core):
            began = time.perf_counter()
            for _ in range(steps):
                advance()
                state = read_state()
                link.sendall(_STATE.pack(*state.sigma_BN, *state.omega_BN_B))
                command.torqueRequestBody = _TORQUE.unpack(link.recv(_TORQUE.size, socket.MSG_WAITALL))
                commands.write(command)
            spent = time.perf_counter() - began
        _require(np.abs(body.scStateOutMsg.read().sigma_BN).max() < _POINTING_LIMIT, "the loop does not hold")
        return spent / steps

    weakref.finalize(measure, _stop_controller, link, process)
    measure(_SETTLING_STEPS)
    return measure
