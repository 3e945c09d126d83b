"""Send the orbit's state and the Earth's orientation."""

from collections.abc import Iterator, Mapping

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Photodiodes
from flightsw.records import Array
from flightsw.services.orbit import EARTH_ORIENTATION, ORBIT_STATE
from ground.data.readings import Channel
from ground.data.rotations import Rotation
from ground.data.tables import Table
from ground.scenario import Scenario
from ground.telemetry.packets import packet_rows
from ground.telemetry.uplinks.periodic import PeriodicUplink


class Uplink(PeriodicUplink):
    def __init__(self, scenario: Scenario, task_name: str) -> None:
        load = scenario.load
        users = {name: load.slots[name].type for name, task in load.tasks.items() if task_name in task.needs}
        # The Sun can do without an orbit, at the cost of its parallax.
        if not (scenario.orbit or scenario.track):
            users = {name: kind for name, kind in users.items() if kind not in ("sun", "guidance", "attitude-control")}
        # So can photodiodes, if they are told that the Earth is dark.
        if not any(sensor.sees_earth for sensor in load.vehicle.sensors_of(Photodiodes).values()):
            users = {name: kind for name, kind in users.items() if kind not in ("mekf", "gyroless")}
        super().__init__(scenario, users)
        self._used = bool(users)
        self._always = not set(users.values()) <= {"field", "sun"}
        self._lag = getattr(scenario.truth and scenario.truth.options, "orbit_lag", 0.0)

    def is_needed(self, channels: Mapping[str, Channel]) -> bool:
        """Always, if a plug-in reads the orbit."""
        return self._always or super().is_needed(channels)

    def packets(self, ticks_ns: Array, estimates: Table) -> Iterator[Array]:
        time_ns = self._due(ticks_ns)
        if not (self._used and len(time_ns)):
            return
        environment, t = self._environment, time_ns / NANOSECONDS

        def packets() -> tuple[Array, Array]:
            states, earth = environment.path(t - self._lag), Rotation.from_matrix(environment.sky.to_earth_fixed(t))
            state = packet_rows(ORBIT_STATE, time_ns, position=states[:, :3], velocity=states[:, 3:])
            return state, packet_rows(EARTH_ORIENTATION, time_ns, q=earth.inv().as_quat())

        yield from environment.shared(("orbit packets", self._lag), time_ns, packets)
