"""Replay what another release recorded. Its flight code may since have been corrected, so estimates are compared."""

import dataclasses
from typing import Any, Final

import numpy as np

from flightsw.core.boot import boot_image, seal_table, view
from flightsw.core.bus import NO_TASK
from flightsw.core.task import NANOSECONDS
from flightsw.protocol import commands
from flightsw.protocol.definition import APID_MASK, HEADER_BYTES
from flightsw.protocol.packets import DONE, FIRST_TELEMETRY_APID, TICK
from flightsw.records import Array
from ground.data.tables import column_or_nan, empty_table
from ground.scenario import Scenario, vary
from ground.telemetry.estimates import EstimateReader
from ground.telemetry.packets import decode, encode, split_packets
from hil.link.messages import INCOMPLETE, scan_message
from hil.recording.replayer import Replayer

TOLERANCE_SIGMAS: Final = 0.1
# A state for which neither release has a sigma must agree to rounding: its sigma is taken as this, in SI units.
_NO_SIGMA = 1e-9


class OtherReleaseReplayer(Replayer):
    def __init__(self, scenario: Scenario, arena: Array, after: int) -> None:
        super().__init__(load := scenario.load, arena, after)
        # A resolved scenario lists every task that its release loaded, and their order is kept from release to release.
        listed = {*scenario.origin.get("tasks", ()), *scenario.estimators}
        tasks = [name for name in load.tasks if name in listed or "uplink" not in listed]
        self._numbers = dict(enumerate(map(load.index, tasks)))
        self._packets = {apid: p for apid, p in load.packets.items() if p not in load.telemetry.values()}
        for apid, name in enumerate(tasks, FIRST_TELEMETRY_APID):
            if packet := load.telemetry.get(name):
                self._packets[apid], self._sizes[apid] = dataclasses.replace(packet, apid=apid), packet.size
        self._solution, self._tables = view(self.computer.arena, load.arena.bus)["solution"], {}
        for token, command in sorted(enumerate(scenario.commands), key=lambda item: item[1].at):
            if command.command == "set":
                scenario = vary(scenario, command.settings)
                self._tables[token] = boot_image(scenario.load)[: load.arena.table_bytes]
        self._then, self._now = EstimateReader(load), EstimateReader(load)
        self._awaited, self._worst = np.zeros(0, np.int64), (0.0, 0, "")
        self._release, self._differing = scenario.release, 0

    def feed(self, traffic: bytes, until: int = 2**62) -> tuple[int, bool]:
        data, at, recorded, replayed = np.frombuffer(traffic, np.uint8), 0, [], []
        while not self.difference:
            opened, reply_at, frame = scan_message(data, at, len(data), self._sizes)
            closed, end, _ = scan_message(data, reply_at, len(data), self._sizes)
            if INCOMPLETE in (opened, closed) or frame > until:
                break
            if (opened, closed) != (TICK.apid, DONE.apid):
                self.difference = self._damage(data, end if opened == TICK.apid else reply_at)
            elif frame > self._after:
                recorded.append(traffic[reply_at:end])
                self._prefer_recorded_attitude(recorded[-1])
                replayed.append(self.computer.step(self._translated(traffic[at:reply_at])))
                # The count in the header of `done` shows whether whole frames are missing.
                if recorded[-1][-DONE.size :][:HEADER_BYTES] != replayed[-1][-DONE.size :][:HEADER_BYTES]:
                    self.difference = {"frame": frame, "what": "frames of the recording are missing or out of place"}
            at = end
        self.frames += len(recorded)
        self._differing += sum(map(bytes.__ne__, recorded, replayed))
        self._compare(b"".join(recorded), b"".join(replayed))
        return at, not self.difference and frame <= until

    def _prefer_recorded_attitude(self, reply: bytes) -> None:
        """A search starts from an attitude that one vector leaves to rounding, which no two releases share."""
        arena, places = self.computer.arena, self._load.arena
        if "acquisition" in places.states and not self._solution["valid"][0]:
            sent = (rows for rows in split_packets(reply, self._packets).values() if "q" in (rows.dtype.names or ()))
            view(arena, places.states["acquisition"])["preferred"] = next((r["q"][0] for r in sent if len(r)), 0)

    def _translated(self, frame: bytes) -> bytes:
        """Commands name tasks by number and settings by address, and both belong to a release."""
        packets = []
        while frame:
            packet = self._packets[int.from_bytes(frame[:2]) & APID_MASK]
            content, frame = frame[: packet.size], frame[packet.size :]
            if packet in (commands.SWITCH, commands.ENABLE):
                fields = decode(packet, content)
                content = encode(packet, **fields | {"task": self._numbers.get(fields["task"], NO_TASK)})
            elif packet is commands.TABLE_ACTIVATE and (token := decode(packet, content)["token"]) in self._tables:
                self.computer.arena[: self._load.arena.table_bytes] = self._tables[token]
                seal_table(self._load, self.computer.arena)
            packets.append(content)
        return b"".join(packets)

    def _compare(self, recorded: bytes, replayed: bytes) -> None:
        then = self._then.read(split_packets(recorded, self._packets), empty_table()).estimates
        now = self._now.read(split_packets(replayed, self._load.packets), then)
        times = now.errors["time_ns"]
        self._awaited = np.setdiff1d(np.append(self._awaited, then["time_ns"]), times)
        states = [name for name in now.errors if name not in ("time_ns", "attitude", "nees", "nees_states")]
        sigmas = {name: column_or_nan(now.truth, f"sigma_{name}") for name in states if not name.startswith("sigma_")}
        # Where a row has sigmas, its other columns only follow from those states.
        floor = np.where(np.isfinite(list(sigmas.values())).any(axis=0), np.inf, _NO_SIGMA)
        for name, sigma in sigmas.items():
            known = np.isfinite(now.truth.get(name, now.errors[name]))
            apart = np.nan_to_num(np.abs(now.errors[name]), nan=1e99) * known / np.where(sigma > 0, sigma, floor)
            self._worst = max(self._worst, (float(apart.max()), int(times[apart.argmax()]), name))

    def verdict(self) -> dict[str, Any]:
        worst, time_ns, name = self._worst
        what = f"{name} is {worst:.3g} sigma from the recording's, and the limit is {TOLERANCE_SIGMAS}"
        if lacking := len(self._awaited) and worst <= TOLERANCE_SIGMAS:
            time_ns, what = int(self._awaited[0]), "the recording has an estimate, and the replay has none"
        if self._differing and (lacking or worst > TOLERANCE_SIGMAS) and not self.difference:
            frame = -(-time_ns // self._load.flight.period_ns)
            self.difference = {"frame": frame, "t": time_ns / NANOSECONDS, "what": what}
        found = {"identical": not (self.difference or self._differing), "difference": self.difference}
        return found | {"release": self._release, "differing_replies": self._differing, "worst_sigmas": worst}
