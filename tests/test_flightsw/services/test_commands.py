import numpy as np
import pytest
from bench import Bench
from helpers import ARCSEC

import hil
from flightsw.protocol import commands
from flightsw.protocol.codes import Reason
from ground import InputError, load_scenario


def refusals(reply):
    return [Reason(code) for code in reply["acknowledgement"]["refusal"]]


def events(result):
    return [(event["t"], event["event"], event["reason"]) for event in result.summary["events"]]


def test_a_command_is_acknowledged_with_its_token():
    reply = Bench().frame((commands.NO_OP, {"token": 513}))
    assert reply["acknowledgement"][["token", "command", "refusal"]].tolist() == [(513, commands.NO_OP.apid, 0)]


@pytest.mark.parametrize(
    ("packet", "fields", "reason"),
    [
        (commands.SWITCH, {"task": 200}, Reason.UNKNOWN_TASK),
        (commands.SWITCH, {"task": 0}, Reason.NOT_ALLOWED),
        (commands.ENABLE, {"task": 23, "enabled": 1}, Reason.UNKNOWN_TASK),
        (commands.ENABLE, {"task": 1, "enabled": 0}, Reason.NOT_ALLOWED),
        (commands.TABLE_LOAD, {"at": 2**32 - 1, "length": 2}, Reason.OUT_OF_RANGE),
        (commands.TABLE_LOAD, {"length": 49}, Reason.OUT_OF_RANGE),
        (commands.TABLE_VALIDATE, {"checksum": 1}, Reason.CHECKSUM),
        (commands.TABLE_ACTIVATE, {}, Reason.NOT_VALIDATED),
        (commands.DUMP, {"at": 2**31, "length": 1}, Reason.OUT_OF_RANGE),
        (commands.DUMP, {"length": 8000}, Reason.TOO_MANY),
    ],
)
def test_a_bad_command_is_refused_with_its_reason(packet, fields, reason):
    assert refusals(Bench().frame((packet, fields))) == [reason]


def test_a_dump_gives_the_arena():
    bench = Bench()
    rows = bench.frame((commands.DUMP, {"at": 8, "length": 300}))["memory"]
    assert rows["at"].tolist() == [8, 136, 264]
    assert b"".join(bytes(row["content"][: row["length"]]) for row in rows) == bench.computer.arena[8:308].tobytes()


def test_a_loaded_table_has_no_effect_until_it_is_validated_and_activated():
    bench = Bench()
    size = bench.load.arena.table_bytes
    before = bench.computer.arena[:size].copy()
    bench.frame((commands.TABLE_LOAD, {"at": 0, "length": 1, "content": 7}))
    assert refusals(bench.frame((commands.TABLE_ACTIVATE, {}))) == [Reason.NOT_VALIDATED]
    np.testing.assert_array_equal(bench.computer.arena[:size], before)


def test_a_scenario_changes_a_setting_in_flight():
    narrow = [{"at": 600, "command": "set", "settings": {"estimators.window.gate": 1.0}}]
    clean, changed = (hil.run(load_scenario("spinner", {"commands": c})) for c in ([], narrow))
    assert events(changed) == [(600, "table_activated", "commanded")]
    before = clean.estimates["t"] < 599
    np.testing.assert_array_equal(changed.estimates["qw"][before], clean.estimates["qw"][before])
    assert 30 < changed.summary["sensors"]["mapper"]["rejected"] < 100


def test_a_scenario_switches_and_resets_estimators():
    planned = [{"at": 200, "command": "switch", "estimator": "ekf"}, {"at": 400, "command": "reset"}]
    result = hil.run(load_scenario("spinner", {"commands": planned, "flight.standby": ["ekf"]}))
    assert events(result) == [(200, "mode_changed", "commanded"), (400, "restarted", "commanded")]
    assert len(result.estimates["t"]) == 400
    assert result.errors["attitude"][-1] < 40 * ARCSEC


def test_sightings_wait_in_the_chart_while_the_estimator_is_disabled():
    planned = [{"at": 200, "command": "disable", "task": "window"}, {"at": 400, "command": "enable", "task": "window"}]
    result = hil.run(load_scenario("spinner", {"commands": planned}))
    assert result.summary["sensors"]["mapper"]["used"] == 400


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ({"command": "switch", "estimator": "ekf"}, "add it to flight.standby"),
        ({"command": "enable", "task": "windo"}, "did you mean 'window'"),
        ({"command": "set", "settings": {"estimators.window.length": 8}}, "need a new boot"),
        ({"command": "reset", "task": "window"}, "takes no key task"),
    ],
)
def test_a_command_that_cannot_work_is_refused_before_the_run(command, message):
    with pytest.raises(InputError, match=message):
        hil.run(load_scenario("spinner", {"commands": [{"at": 1, **command}]}))


def test_a_command_that_never_goes_up_is_reported():
    planned = [
        {"at": 5, "command": "no-op"},
        {"at": 5, "command": "disable", "task": "uplink"},
        {"at": 1e6, "command": "reset"},
    ]
    summary = hil.run(load_scenario("spinner", {"commands": planned})).summary
    assert summary["commands"] == {"carried_out": 1, "refused": 1, "unanswered": 1}
    assert "1 of 3 command packets got no answer" in summary["notes"][0]
