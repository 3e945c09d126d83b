"""This module is all that a new kind of device needs, but for its line in KINDS."""

from dataclasses import dataclass
from typing import ClassVar

import pytest

import hil
from flightsw import devices
from flightsw.core.boot import view
from flightsw.devices.sensor import device_packet
from flightsw.jit import kernel
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from ground import InputError, load_scenario
from ground.logs.reader import read_logs
from ground.logs.source import LogSource
from ground.logs.writer import LogWriter
from ground.telemetry.framer import Framer
from ground.telemetry.packets import split_packets
from ground.telemetry.xtce import xtce
from ground.truth.faults import with_sensor_faults
from hil.export.header import header


@dataclass(frozen=True, kw_only=True)
class Thermopiles(devices.Sensor):
    code = 99
    packet = device_packet("thermopiles", "Five voltages.", Field("voltage", count=5, unit="V"))
    command_packet = device_packet("heaters", "Two powers.", Field("command", count=2, unit="W"))
    units: ClassVar = {"V": 1.0, "mV": 1e-3}
    noise: float

    def describe(self, entry):
        entry.variance = self.noise**2

    @staticmethod
    @kernel
    def check(entry, reading):
        return Reason.OUT_OF_RANGE if reading.value[4] < 0 else Reason.NONE


LOG = "t,ir_0 (mV),ir_1,ir_2,ir_3,ir_4\n0.1,1000,2,3,4,5\n0.2,6000,7,8,9,-1\n"
VALUES = [[1, 2, 3, 4, 5], [6, 7, 8, 9, -1]]


@pytest.fixture
def with_thermopiles(monkeypatch):
    monkeypatch.setitem(devices.KINDS, "thermopiles", Thermopiles)
    return lambda **more: load_scenario("lst", {"sensors.ir": {"kind": "thermopiles", "noise": 0.5}, **more})


@pytest.fixture
def log(tmp_path, with_thermopiles):
    (tmp_path / "log.csv").write_text(LOG)
    return read_logs([tmp_path / "log.csv"], with_thermopiles())


def test_it_is_read_from_logs_in_its_own_units_and_written_to_them(log, with_thermopiles):
    assert log.channels["ir"].values.tolist() == VALUES
    lines = LogWriter(with_thermopiles().sensors).text(log.channels).decode().splitlines()
    assert lines[0].endswith(",ir_0,ir_1,ir_2,ir_3,ir_4")
    assert [[float(cell) for cell in line.split(",")[-5:]] for line in lines[1:]] == VALUES


def test_its_packets_reach_the_bus_through_its_own_check(log, with_thermopiles):
    scenario = with_thermopiles()
    load, framer, computer = scenario.load, Framer(scenario.load), hil.boot(scenario)
    framer.add((), log.channels)
    frames = [framer.frame(number) for number in (1, 2)]
    assert split_packets(b"".join(frames), load.packets)["thermopiles"]["voltage"].tolist() == VALUES
    replies = [split_packets(computer.step(frame), load.packets) for frame in frames]
    assert [reply["event"]["reason"].tolist() for reply in replies] == [[], [Reason.OUT_OF_RANGE]]
    bus = view(computer.arena, load.arena.bus)[0]
    reading = bus.readings.entries[0]
    assert (bus.readings.written, reading.kind, reading.value.tolist()) == (1, 99, [1, 2, 3, 4, 5, 0, 0, 0])
    assert bus.config.sensors[reading.sensor].variance[0] == 0.25


def test_faults_reach_each_of_its_values(log, with_thermopiles):
    scenario = with_thermopiles(faults=[{"kind": "bias", "sensor": "ir", "size": [10, 20, 30, 40, 50]}])
    source = with_sensor_faults(LogSource(log, scenario), scenario.faults, scenario.sensors, 0, 10**8)
    assert next(source.segments()).channels["ir"].values[0].tolist() == [11, 22, 33, 44, 55]
    with pytest.raises(InputError, match="size must be one number, or 5"):
        with_thermopiles(faults=[{"kind": "bias", "sensor": "ir", "size": [1, 2, 3]}])


def test_its_readings_and_commands_are_in_the_xtce_and_the_c_header(with_thermopiles):
    scenario = with_thermopiles()
    assert all(f'name="{name}"' in xtce(scenario) for name in ("thermopiles_voltage_4", "heaters_command_1"))
    text = header(scenario.load, "host", 0)
    assert "#define FLIGHTSW_APID_THERMOPILES 0x016" in text
    assert "#define FLIGHTSW_APID_HEATERS 0x108" in text
    assert "uint8_t voltage[5][8]; /* double: V */" in text
