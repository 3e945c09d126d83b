"""Basilisk's side of the comparison of a filter step.

It sets its case up and returns a `Measure`, which runs that many steps, checks that they did their
job, and returns the mean seconds for one. Where there is a choice, it is the one that makes Basilisk faster.
"""

import time
from collections.abc import Callable

import numpy as np
from Basilisk.architecture import messaging, sysModel
from Basilisk.fswAlgorithms import inertialUKF
from scipy.spatial.transform import Rotation

Measure = Callable[[int], float]

_STEP_NS = 100_000_000
_INERTIA = np.diag([900.0, 800.0, 600.0])  # kg m^2
_SETTLING_STEPS = 2000

_SPIN = np.array([0.0, 0.0, 1.1e-3])  # rad/s, about a principal axis: once an orbit
_FIRST_ATTITUDE = Rotation.from_mrp([0.1, -0.2, 0.3])
_TRACKER_NOISE = 1e-4  # rad


def require(holds: bool, otherwise: str) -> None:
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
        require(output.numObs == 1 and abs(output.timeTag - self._now_ns / 1e9) < 1e-6, "the filter took no reading")
        require(error < 3 * _TRACKER_NOISE, f"the filter is {error:.2g} rad from the truth")
        require(np.allclose(output.state[3:], _SPIN, rtol=0, atol=_TRACKER_NOISE), "the filter has not found the rate")


def inertial_ukf() -> Measure:
    """A step of inertialUKF: six states, a prediction and an update with a fresh star-tracker reading.

    Only the module's own update is timed. The same call to an empty module is taken off, and with it the cost
    of Python and of the clock. Making and delivering the reading is not counted, nor is any scheduler.
    """
    running = _Filter()
    running.run(_SETTLING_STEPS)
    return running.run
