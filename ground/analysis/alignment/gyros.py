"""How the body turned between sightings, according to the gyro."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.jit import host_function
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import compose, from_rotation_vector, normalise, rotate, rotate_back
from flightsw.kernels.vector import scale, subtract
from flightsw.records import Array
from ground.analysis.matrices import apply, matrix, times, transpose
from ground.analysis.screening.readings import GyroReadings
from ground.data.readings import Channel

# An interval this much longer than its neighbours has lost a reading.
_GAP_RATIO = 1.5
_NEIGHBOURS = 9
# A reading that leaves its neighbours by this many of the usual changes is a glitch. If it was real, little is lost.
_SPIKE_RATIO = 10.0


class Turns(NamedTuple):
    """The body's turns (n, 4) from one time to another. A change in the gyro's bias (3) and scale (9) turns the
    body further by minus `sensitivity` (n, 3, 12) times it, in the later body axes.
    """

    quaternions: Array
    sensitivity: Array

    @classmethod
    def none(cls, count: int) -> "Turns":
        return cls(np.tile([0.0, 0.0, 0.0, 1.0], (count, 1)), np.zeros((count, 3, 12)))

    @property
    def rotations(self) -> Rotation:
        return Rotation.from_quat(self.quaternions)


@host_function
def _fill_turns(edges_ns: Array, values: Array, errors: Array, firsts: Array, spans_ns: Array, turns: Turns) -> None:
    """The rows of `errors` are the mount's matrix, the inverse of I + scale, and the bias.

    Span k begins in the interval `firsts[k]`. Beyond the readings, the first and the last are held.
    """
    mount, unscale, last = matrix(errors), matrix(errors[3:]), len(values) - 1
    effects = transpose(times(mount, unscale))
    for k in range(len(firsts)):
        q, slopes = (0.0, 0.0, 0.0, 1.0), turns.sensitivity[k]
        at, now_ns, end_ns = firsts[k], spans_ns[k, 0], spans_ns[k, 1]
        while now_ns < end_ns:
            until_ns = end_ns if at == last else min(edges_ns[at + 1], end_ns)
            dt, own = (until_ns - now_ns) / NANOSECONDS, apply(unscale, subtract(values[at], errors[6]))
            half = from_rotation_vector(scale(apply(mount, own), dt / 2))
            q = compose(q, half)
            for j in range(3):
                effect = rotate(q, effects[j])
                for i in range(3):
                    slopes[i, j] += effect[i] * dt
                    for m in range(3):
                        slopes[i, 3 + 3 * j + m] += effect[i] * dt * own[m]
            q, at, now_ns = normalise(compose(q, half)), at + 1, until_ns
        store(turns.quaternions[k], q)
        for j in range(12):
            slopes[0, j], slopes[1, j], slopes[2, j] = rotate_back(q, (slopes[0, j], slopes[1, j], slopes[2, j]))


class Rates:
    """Mean rates in a sensor's own axes, each over the interval that ends at its time. There must be two.

    Nothing is carried across a `gap`: an interval that has lost a reading, or whose reading is a spike.
    """

    def __init__(self, channel: Channel, angle_walk: float) -> None:
        intervals = np.diff(channel.time_ns)
        usual = median_filter(intervals, _NEIGHBOURS, mode="reflect")
        self.edges_ns = np.append(channel.time_ns[0] - usual[0], channel.time_ns)
        noise = angle_walk / np.sqrt(np.diff(self.edges_ns) / NANOSECONDS)
        steady, spike = np.empty((len(channel), 3)), np.zeros(len(channel), bool)
        for axis, column in enumerate(channel.values.T):
            steady[:, axis] = median_filter(column, _NEIGHBOURS, mode="mirror")
            steps = np.abs(np.diff(column))
            nearby = median_filter(np.append(steps, steps[-1]), _NEIGHBOURS, mode="mirror")
            changes = np.maximum(np.quantile(steps, 0.9, method="lower"), nearby)
            spike |= np.abs(column - steady[:, axis]) > _SPIKE_RATIO * (changes + noise)
        np.copyto(steady, channel.values, where=~spike[:, None])
        self._values = steady
        self.gap = spike | np.append(False, intervals > _GAP_RATIO * usual)

    @classmethod
    def of_quaternions(cls, channel: Channel) -> "Rates | None":
        """An attitude sensor can stand in for a gyro."""
        channel = channel[np.unique(channel.time_ns, return_index=True)[1]]
        attitudes, dt = Rotation.from_quat(channel.values), np.diff(channel.time_ns)[:, None] / NANOSECONDS
        rates = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() / dt
        return cls(Channel(channel.time_ns[1:], rates), 0.0) if len(rates) > 1 else None

    def _interval_of(self, time_ns: Array, side: Literal["left", "right"]) -> Array:
        return np.asarray(np.clip(np.searchsorted(self.edges_ns, time_ns, side) - 1, 0, len(self.gap) - 1))

    def turns(self, earlier_ns: Array, later_ns: Array, mount: Rotation, scale: Array, bias: Array) -> Turns:
        """With the readings corrected: reading = (I + scale) rate + bias. They hold only between `linked` times."""
        errors, turns = (
            np.vstack([mount.as_matrix(), np.linalg.inv(np.eye(3) + scale), bias]),
            Turns.none(len(later_ns)),
        )
        firsts, spans_ns = self._interval_of(earlier_ns, "right"), np.column_stack([earlier_ns, later_ns])
        _fill_turns(self.edges_ns, self._values, np.ascontiguousarray(errors), firsts, spans_ns, turns)
        return turns

    def linked(self, epochs_ns: Array) -> Array:
        """Whether readings cover all the time since the epoch before."""
        within = self._interval_of(epochs_ns, "left")
        inside = (self.edges_ns[0] <= epochs_ns) & (epochs_ns <= self.edges_ns[-1])
        covered = inside & (~self.gap[within] | (epochs_ns == self.edges_ns[within + 1]))
        gaps_before = np.cumsum(self.gap)[within]
        return np.append(False, covered[1:] & covered[:-1] & (np.diff(gaps_before) == 0))


@dataclass(frozen=True)
class GyroLog:
    name: str
    sensor: Gyro
    readings: GyroReadings
    rates: Rates

    @classmethod
    def of(cls, readings: GyroReadings | None) -> "GyroLog | None":
        if readings is None or len(readings.channel) < 2:
            return None
        rates = Rates(readings.channel, max(readings.sensor.axis_noise))
        rates.gap |= readings.frozen > 0
        return cls(readings.name, readings.sensor, readings, rates)

    def turns(self, earlier_ns: Array, later_ns: Array, scale: Array, bias: Array) -> Turns:
        return self.rates.turns(earlier_ns, later_ns, Rotation.from_quat(self.sensor.mount), scale, bias)
