"""How well a spacecraft with wheels or coils was controlled."""

import math
from typing import Any

import numpy as np

from flightsw.control.modes import Mode
from flightsw.core.task import NANOSECONDS
from flightsw.devices import Wheels
from flightsw.protocol.codes import Event, Reason
from ground.data.flown_frames import FlownFrames
from ground.data.moments import Moments
from ground.data.tables import stack
from ground.scenario import Scenario

# By the truth, whatever the controller makes of it, the tumble is over after this long under this rate.
_CALM_RATE, _CALM_NS = math.radians(1), 60 * NANOSECONDS
_LISTED_MODES = 1000
_UNHEARD = "a logged wheel also seems dead if it was following other commands than this controller's"


class ControlScore:
    def __init__(self, scenario: Scenario) -> None:
        self._start_ns, self._actuators = round(scenario.score.start * NANOSECONDS), scenario.actuators
        self._wheels = scenario.load.vehicle.sensors_of(Wheels)
        self._pointing, self._momentum = Moments(), Moments()
        self._modes: list[dict[str, Any]] = []
        self._failed: list[dict[str, Any]] = []
        self._fast_ns: int | None = None
        self._detumbled: float | None = None
        self._reported = False

    def add(self, batch: FlownFrames) -> None:
        if not self._actuators:
            return
        self._reported |= any(batch.channels.get(name) for name in self._actuators)
        if "pointing_error" in batch.world:
            self._pointing.add(batch.world["pointing_error"][batch.world["time_ns"] >= self._start_ns])
            if self._detumbled is None and len(time_ns := batch.world["time_ns"]):
                fast = ~(np.linalg.norm(stack(batch.world, ("rate_x", "rate_y", "rate_z")), axis=1) < _CALM_RATE)
                since = time_ns[0] if self._fast_ns is None else self._fast_ns
                fast_ns = np.maximum.accumulate(np.where(fast, time_ns, since))
                self._fast_ns = int(fast_ns[-1])
                if len(calm := time_ns[time_ns - fast_ns >= _CALM_NS]):
                    self._detumbled = int(calm[0]) / NANOSECONDS
        for name in self._wheels.keys() & batch.channels.keys():
            self._momentum.add(batch.channels[name].values.ravel())
        for event in batch.packets["event"]:
            t, value = int(event["time_ns"]) / NANOSECONDS, float(event["value"])
            if event["code"] == Event.CONTROL_MODE and value in set(Mode) and len(self._modes) < _LISTED_MODES:
                reason = Reason(event["reason"]).name.lower() if event["reason"] in set(Reason) else ""
                self._modes.append({"t": t, "mode": Mode(int(value)).name.lower(), "reason": reason})
            elif event["code"] == Event.WHEEL_FAILED and math.isfinite(value) and len(self._failed) < _LISTED_MODES:
                self._failed.append({"t": t, "index": int(value)})

    def summary(self) -> dict[str, Any]:
        """Nothing for a log in which no actuator reports: no command moved anything."""
        if not self._reported:
            return {}
        control: dict[str, Any] = {"modes": self._modes, "failed_wheels": self._failed}
        if self._fast_ns is not None:
            control["detumble_time"] = self._detumbled
        if self._momentum.count:
            control["peak_momentum"] = self._momentum.error()["worst"]
        summary = {"control": control, "notes": [_UNHEARD] * bool(self._failed and self._fast_ns is None)}
        return summary | ({"pointing": self._pointing.error()} if self._pointing.count else {})
