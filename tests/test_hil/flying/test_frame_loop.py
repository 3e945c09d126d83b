"""What passes between a plant and the flight computer, and how a closed loop is saved."""

import dataclasses

import numpy as np
import pytest
from recorded import split_traffic

from ground import InputError, load_scenario
from ground.telemetry.packets import split_packets
from hil.flying.runner import Route, RunFailed, fly, make_world
from hil.link.direct import DirectLink
from hil.recording.checkpoint import read_checkpoint, write_checkpoint

FAULTS = [
    {"kind": "spike", "sensor": "angle", "size": 1e-7, "rate": 0.3, "start": 2},
    {"kind": "stuck", "sensor": "command", "start": 9, "stop": 11},
]


class Tap(list):
    def add(self, batch):
        self.append(batch.traffic)


def telescope(duration, **settings):
    return load_scenario("lst", {"duration": duration, "truth.delay": 2, "link.batch": 101, **settings})


def flown(scenario, make_source=make_world, **route):
    tap = Tap()
    fly(scenario, make_source, Route(**route), [tap])
    return split_traffic(b"".join(tap))


def test_a_plant_is_handed_each_command_once_in_the_step_after_it():
    handed = []

    class Watched:
        def __init__(self, scenario):
            self._world = make_world(scenario)
            self.frame_count, self.findings = self._world.frame_count, self._world.findings

        def segments(self):
            for segment in self._world.segments():

                def step(memory, row, commands, *readings, inner=segment.plant.step):
                    handed.append(commands[1, 0])
                    return inner(memory, row, commands, *readings)

                yield dataclasses.replace(segment, plant=dataclasses.replace(segment.plant, step=step))

    scenario = telescope(30)
    pairs = flown(scenario, Watched)
    sent = split_packets(b"".join(reply for _, reply in pairs), scenario.load.packets)["actuator"]["command"]
    np.testing.assert_array_equal(handed, [0.0, *sent[:-1]])
    assert pairs == flown(scenario)


@pytest.mark.parametrize(("faults", "link"), [([], "direct"), (FAULTS, "direct"), ([], "udp")])
def test_a_resumed_closed_loop_sends_the_same_bytes(tmp_path, faults, link):
    saved = tmp_path / "saved"
    first = flown(telescope(10, faults=faults), checkpoint=saved, link=link)
    assert first + flown(telescope(30, faults=faults), resume=saved, link=link) == flown(telescope(30, faults=faults))


def test_a_loop_that_is_interrupted_while_it_waits_resumes_with_that_frame(tmp_path, monkeypatch):
    scenario, exchange = telescope(30), DirectLink.exchange

    def interrupted(link, number, frame):
        if number == 150:
            raise KeyboardInterrupt
        return exchange(link, number, frame)

    with monkeypatch.context() as patch, pytest.raises(RunFailed):
        patch.setattr(DirectLink, "exchange", interrupted)
        patch.setattr(DirectLink, "run_compiled", lambda link, burst: None)
        flown(scenario, checkpoint=tmp_path / "saved")
    assert flown(scenario, resume=tmp_path / "saved") == flown(scenario)[150:]


def test_a_checkpoint_without_this_plant_is_refused(tmp_path):
    saved, scenario = tmp_path / "saved", telescope(10)
    flown(scenario, checkpoint=saved)
    with pytest.raises(InputError, match="plant/delayed does not fit"):
        flown(telescope(20, **{"truth.delay": 3}), resume=saved)
    write_checkpoint(saved, scenario, read_checkpoint(saved, scenario).arena)
    with pytest.raises(InputError, match="has no plant"):
        flown(telescope(20), resume=saved)
