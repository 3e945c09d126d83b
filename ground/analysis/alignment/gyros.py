"""How the body turned between sightings, according to the gyro."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.jit import host_function
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import normalise, turn
from flightsw.records import Array
from ground.analysis.screening.readings import GyroReadings
from ground.data.readings import Channel

# An interval this much longer than its neighbours has lost a reading.
_GAP_RATIO = 1.5
_NEIGHBOURS = 9
# A reading that leaves its neighbours by this many of the usual changes is a glitch. If it was real, little is lost.
_SPIKE_RATIO = 10.0


@dataclass(frozen=True)
class Track:
    """The gyro's own attitude at each epoch, from an arbitrary start. It holds only along `linked` epochs.

    `linked` (k) says that readings cover all the time since the epoch before. A change in the gyro's
    bias (3) and scale (9) turns the attitude by minus `sensitivity` (k, 3, 12) times it, in the start's axes.
    """

    attitudes: Rotation
    sensitivity: Array
    linked: Array

    def between(self, earlier: Array, later: Array) -> tuple[Rotation, Array]:
        """The body's turn, and minus its sensitivity in the later body axes."""
        to_later = self.attitudes[later].inv()
        gathered = self.sensitivity[later] - self.sensitivity[earlier]
        return self.attitudes[earlier].inv() * self.attitudes[later], to_later.as_matrix() @ gathered


@host_function
def _accumulate(turns: Array, attitudes: Array) -> None:
    for k in range(len(turns)):
        store(attitudes[k + 1], normalise(turn(attitudes[k], turns[k])))


class Rates:
    """Mean rates in a sensor's own axes, each over the interval that ends at its time. There must be two.

    Nothing is carried across a `gap`: an interval that has lost a reading, or whose reading is a spike.
    """

    def __init__(self, channel: Channel, angle_walk: float) -> None:
        intervals = np.diff(channel.time_ns)
        usual = median_filter(intervals, _NEIGHBOURS, mode="reflect")
        self.edges_ns = np.append(channel.time_ns[0] - usual[0], channel.time_ns)
        steady = median_filter(channel.values, (_NEIGHBOURS, 1), mode="mirror")
        changes = np.quantile(np.abs(np.diff(channel.values, axis=0)), 0.9, axis=0, method="lower")
        noise = angle_walk / np.sqrt(np.diff(self.edges_ns)[:, None] / NANOSECONDS)
        spike = (np.abs(channel.values - steady) > _SPIKE_RATIO * (changes + noise)).any(axis=1)
        self._values = np.where(spike[:, None], steady, channel.values)
        self.gap = spike | np.append(False, intervals > _GAP_RATIO * usual)

    @classmethod
    def of_quaternions(cls, channel: Channel) -> "Rates | None":
        """An attitude sensor can stand in for a gyro."""
        channel = channel[np.unique(channel.time_ns, return_index=True)[1]]
        attitudes, dt = Rotation.from_quat(channel.values), np.diff(channel.time_ns)[:, None] / NANOSECONDS
        rates = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() / dt
        return cls(Channel(channel.time_ns[1:], rates), 0.0) if len(rates) > 1 else None

    def track(self, epochs_ns: Array, mount: Rotation, scale: Array, bias: Array) -> Track:
        """With the readings corrected: reading = (I + scale) rate + bias."""
        unscale = np.linalg.inv(np.eye(3) + scale)
        own = (self._values - bias) @ unscale.T
        rates, dt = mount.apply(own), np.diff(self.edges_ns) / NANOSECONDS
        quaternions = np.tile([0.0, 0.0, 0.0, 1.0], (len(dt) + 1, 1))
        _accumulate(np.ascontiguousarray(rates * dt[:, None]), quaternions)
        starts = Rotation.from_quat(quaternions[:-1])

        def gathered(which: Array, seconds: Array) -> Array:
            halfway = starts[which] * Rotation.from_rotvec(rates[which] * seconds[:, None] / 2)
            by_bias = (halfway * mount).as_matrix() @ unscale * seconds[:, None, None]
            by_scale = (by_bias[:, :, :, None] * own[which, None, None, :]).reshape(-1, 3, 9)
            return np.concatenate([by_bias, by_scale], axis=2)

        whole = gathered(np.arange(len(dt)), dt)
        within = np.clip(np.searchsorted(self.edges_ns, epochs_ns) - 1, 0, len(dt) - 1)
        seconds = (epochs_ns - self.edges_ns[within]) / NANOSECONDS
        attitudes = starts[within] * Rotation.from_rotvec(rates[within] * seconds[:, None])
        sensitivity = (np.cumsum(whole, axis=0) - whole)[within] + gathered(within, seconds)
        return Track(attitudes, sensitivity, self._linked(epochs_ns, within))

    def _linked(self, epochs_ns: Array, within: Array) -> Array:
        inside = (self.edges_ns[0] <= epochs_ns) & (epochs_ns <= self.edges_ns[-1])
        covered = inside & (~self.gap[within] | (epochs_ns == self.edges_ns[within + 1]))
        gaps_before = np.cumsum(self.gap)[within]
        return np.append(False, covered[1:] & covered[:-1] & (np.diff(gaps_before) == 0))


@dataclass(frozen=True)
class GyroLog:
    name: str
    sensor: Gyro
    rates: Rates

    @classmethod
    def of(cls, readings: GyroReadings | None) -> "GyroLog | None":
        if readings is None or len(readings.channel) < 2:
            return None
        rates = Rates(readings.channel, max(readings.sensor.axis_noise))
        rates.gap |= readings.frozen > 0
        return cls(readings.name, readings.sensor, rates)

    def track(self, epochs_ns: Array, scale: Array, bias: Array) -> Track:
        return self.rates.track(epochs_ns, Rotation.from_quat(self.sensor.mount), scale, bias)
