"""What the flight computer's own events say against its estimate."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Final

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Array
from ground.analysis.scoring import code_name
from ground.analysis.verdict.finding import Finding
from ground.analysis.verdict.streams import Spans
from ground.scenario import Scenario

_LOSSES: Final = {
    Event.READINGS_LOST: "readings were overwritten before the estimator took them",
    Event.SIGHTINGS_LOST: "sightings were overwritten before the estimator took them",
}
_RESTARTS: Final = {
    Reason.GATE: "it had refused too many readings",
    Reason.NOT_FINITE: "its state was not finite",
    Reason.UNHEALTHY: "its state was damaged",
    Reason.GAP: "there was a gap in the readings",
    Reason.DRIFTED: "it had drifted from its sensors",
}
_UNSAFE: Final = {Reason.SATURATED: "a wheel was saturated", Reason.NO_ATTITUDE: "the attitude was lost"}
_FAULTS: Final[dict[int, str]] = {
    Reason.STUCK: "was stuck",
    Reason.OUT_OF_RANGE: "read the wrong length",
    Reason.JUMPED: "had jumped",
    Reason.CONTRADICTED: "was contradicted by another sensor",
    Reason.DRIFTED: "had drifted from the other sensors",
}


class EventWatch:
    def __init__(self, scenario: Scenario) -> None:
        self._sensors = dict(enumerate(scenario.sensors))
        self._spans: defaultdict[tuple[str, str, str | None], Spans] = defaultdict(Spans)
        self._open: dict[tuple[str, str], tuple[float, str]] = {}
        """By code and sensor, the faults that have not ended: since when, and what they are."""

    def add(self, packets: Mapping[str, Array]) -> None:
        for time_ns, code, reason, value in packets["event"][["time_ns", "code", "reason", "value"]].tolist():
            time, why = time_ns / NANOSECONDS, code_name(Reason, reason).replace("_", " ")
            if code in _LOSSES:
                self._mark("lost", time, time, _LOSSES[code])
            elif code == Event.RESTARTED and reason != Reason.COMMANDED:
                self._mark("restart", time, time, f"the estimator restarted: {_RESTARTS.get(reason, why)}")
            elif code == Event.TABLE_REPAIRED and reason == Reason.NO_GOOD_COPY:
                self._mark("damaged", time, math.inf, "both copies of the flight parameters were damaged")
            elif code == Event.GYRO_FAILED and (name := self._sensors.get(value)):
                self._open.setdefault(("fallback", name), (time, f"{name} was {why}, and the estimator did without it"))
            elif code == Event.WHEEL_FAILED:
                self._mark("wheel", time, time, f"wheel {value:.0f} gave no torque, and was taken out of use")
            elif code == Event.CONTROL_MODE and reason in _UNSAFE:
                self._mark("safe", time, time, f"control went to safe mode: {_UNSAFE[reason]}")
            elif code == Event.MODE_CHANGED and reason == Reason.RECOVERED:
                self._close(time, [key for key in self._open if key[0] == "fallback"])
        for row in packets.get("sensor_status", ()):
            if name := self._sensors.get(int(row["sensor"])):
                self._close(int(row["time_ns"]) / NANOSECONDS, [("failed", name)])
                if fault := int(row["fault"]):
                    text = f"the flight computer found that {name} {_FAULTS.get(fault, 'had failed')}"
                    self._open["failed", name] = min(int(row["onset_ns"]), int(row["time_ns"])) / NANOSECONDS, text

    def _mark(self, code: str, start: float, end: float, text: str, sensor: str | None = None) -> None:
        self._spans[code, text, sensor].mark(start, end)

    def _close(self, time: float, keys: list[tuple[str, str]]) -> None:
        for code, name in filter(self._open.__contains__, keys):
            since, text = self._open.pop((code, name))
            self._mark(code, since, time, text, name)

    def finish(self) -> list[Finding]:
        self._close(math.inf, list(self._open))
        return [
            Finding(code, start, end, text, sensor)
            for (code, text, sensor), spans in self._spans.items()
            for start, end in spans.rows.tolist()
        ]
