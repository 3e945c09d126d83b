"""A three-axis stabilised spacecraft in Earth orbit. Its attitude is prescribed, and its sensors read at each tick."""

from collections.abc import Iterator

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.readings import Channel, Segment, frame_batches
from ground.data.rotations import Rotation
from ground.data.tables import QUATERNION, spread, spread_axes
from ground.truth.in_orbit import WorldInOrbit
from ground.truth.targets import axes_with
from ground.truth.twins.twin import Twin

_NORTH = (0.0, 0.0, 1.0)
# Seconds over which the rate at an instant is taken.
_INSTANT = 1e-3


def _frame_with(y: Array, z: Array) -> Rotation:
    return Rotation.from_matrix(axes_with(y, z))


class World(WorldInOrbit):
    def _attitude(self, t: Array, states: Array) -> Rotation:
        options = self._options
        attitude = Rotation.from_quat(options.attitude)
        if options.pointing == "nadir":
            attitude = _frame_with(np.cross(states[:, 3:], states[:, :3]), -states[:, :3]) * attitude
        elif options.pointing == "sun":
            attitude = _frame_with(self._environment.sun(t), np.array(_NORTH)) * attitude
        if any(options.spin):
            attitude = attitude * Rotation.from_rotvec(np.outer(t, options.spin))
        return attitude * Rotation.from_rotvec(options.sway * np.sin(2 * np.pi * t[:, None] / options.sway_period))

    def _motion(self, t: Array) -> tuple[Array, Array, Array]:
        """The orbit's states and the quaternions at all times but the first, and the mean rates up to them."""

        def worked_out() -> tuple[Array, Array, Array]:
            states = self._path(t)
            attitude = self._attitude(t, states)
            rates = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / np.diff(t)[:, None]
            return states[1:], attitude.as_quat()[1:], np.ascontiguousarray(rates)

        options = self._options
        pointing = repr((options.pointing, options.attitude, options.spin, options.sway, options.sway_period))
        states, attitudes, rates = self._environment.shared(pointing, t, worked_out)
        return states, attitudes, rates

    def _sense(self, twin: Twin, frames: Array, t: Array, motion: tuple[Array, Array, Array]) -> Channel:
        scene, due = self._scene(twin, frames, motion[0])
        _, attitude, rates = self._motion(t - twin.truth.delay) if twin.truth.delay else motion
        if twin.instant:
            rates = self._motion(np.add.outer(t[1:] - twin.truth.delay, (-_INSTANT / 2, _INSTANT / 2)).ravel())[2][::2]
        channel = twin.read(scene, twin.draw(scene), attitude, rates)
        if not due.all():
            channel = channel[due[np.searchsorted(scene.time_ns, channel.time_ns)]]
        return channel if self._options.references else Channel(channel.time_ns, channel.values)

    def segments(self) -> Iterator[Segment]:
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            # Nothing leads up to frame 0, so its rate is that of the frame after it.
            t = np.append(abs(frames[0] - 1), frames) * self._period_ns / NANOSECONDS
            motion = _, attitude, rates = self._motion(t)
            channels = {name: self._sense(twin, frames, t, motion) for name, twin in self.sensors.items()}
            truth = {"time_ns": frames * self._period_ns, **spread(QUATERNION, attitude)}
            truth |= spread_axes("rate", rates)
            for twin in self.sensors.values():
                truth |= twin.columns
            yield Segment(frames, channels, truth)
