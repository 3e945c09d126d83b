"""Any value of any key gives a result, or a refusal that names the key. The keys come from the dataclasses."""

import contextlib
import copy
import dataclasses
import math
import random
import re
import sys
import tomllib
from datetime import UTC, date, datetime, time

import pytest
from helpers import ROOT, flightsw

import hil
from ground import InputError, RunError, load_scenario
from ground.analysis.alignment.solve import align
from ground.analysis.smoothing.smoother import smooth
from ground.logs.reader import read_logs
from ground.plugins import Plugins
from ground.report.text import describe
from ground.scenario import built_in_names, scenario_from
from ground.scenario.document import normalise
from ground.scenario.extremes import naming_extremes
from hil.flying.runner import Route, fly, make_world
from hil.link.address import parse_address
from hil.recording.outputs import OutputFolder
from hil.recording.recorder import Recorder

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

FRAMES = 40
SMALL = (0, -1, 5e-324, 1e-300, 1e-30, 1e-12, 1e-4)
LARGE = (1e6, 1e15, 1e30, 1e100, -1e300, sys.float_info.max, 2**31, 2**63 - 1)
ILL_TYPED = (math.nan, -math.inf, 2**64, "", "x\0", True, [], [[]], ["a", 1], {"a": 1}, time(1), date(1, 1, 1))
TIMES = (datetime(1, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, tzinfo=UTC))
# Between them they have the tables that the built-in scenarios leave out.
EXTRAS = {
    "trmm": {
        "commands": [{"at": 1, "command": "dump", "offset": 0, "length": 8}],
        "faults": [{"kind": "spike", "sensor": "mag", "start": 1, "stop": 20, "size": 1.0}],
        "log.sensors.mag.unit": "nT",
        "dispersions": {"truth.sway_period": {"relative": 0.01}},
    },
    "spinner": {"tasks.star-identification": {}, "tasks.star-chart.capacity": 300},
}
# The scenario on whose log each of these tables is tried.
READ_WITH = {"smooth": "trmm", "align": "alignment", "log": "trmm"}


def walk(value, path):
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    yield path, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from walk(item, (*path, key))
    elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
        yield from walk(value[0], (*path, 0))


def keys_of(scenario):
    """The path and present value of each key and table, even of one that a file leaves out for being None."""
    tables = {field.name: getattr(scenario, field.name) for field in dataclasses.fields(scenario)}
    del tables["plugins"], tables["origin"]
    slots = {**scenario.load.slots, **scenario.estimators}
    for where in ("estimators", "tasks"):
        tables[where] = {name: {**vars(slots[name].options), "type": ""} for name in scenario.document()[where]}
    tables["estimators"][scenario.flight.estimator]["schedule"] = slots[scenario.flight.estimator].schedule
    tables["truth"] = {**vars(scenario.truth.options), "world": ""}
    tables["sensors"] = {name: {**vars(sensor), "kind": ""} for name, sensor in scenario.sensors.items()}
    tables["actuators"] = {name: tables["sensors"].pop(name) for name in scenario.actuators}
    tables["dispersions"] = scenario.origin.get("dispersions")
    return list(walk(tables, ()))[1:]


def like(number, present):
    """A list keeps its length, or else only its length would be tested."""
    return [like(number, item) for item in present] if isinstance(present, tuple) else number


def changed(document, path, value):
    """An estimator whose key it is becomes the main one."""
    holder = document = copy.deepcopy(document)
    if path[0] == "estimators" and len(path) > 2:
        document["flight"]["estimator"] = path[1]
    for part in path[:-1]:
        holder = holder[part] if isinstance(part, int) else holder.setdefault(part, {})
    holder[path[-1]] = value
    return scenario_from(normalise(document, ROOT), Plugins())


def code_of(scenario):
    """Another layout would take a compilation, so such a scenario is only loaded."""
    load = scenario.load
    return load.arena.bus, load.arena.states, load.arena.settings, [task.step for task in load.tasks.values()]


class Enough:
    batches = 0

    def add(self, flown):
        self.batches += 1
        if self.batches > 2:
            raise RunError("that is enough")


def use(scenario, table, log):
    """Do what a command that reads this table does."""
    scenario.toml()
    with naming_extremes(scenario.origin), contextlib.suppress(RunError):
        if table == "smooth":
            smooth(scenario, read_logs([log], scenario).channels)
        elif table == "align":
            align(scenario, read_logs([log], scenario).channels, None)
        elif table == "log":
            hil.estimate(scenario, [log])
        else:
            describe(fly(scenario, make_world, Route(), [Enough()]))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ("trmm", "lst") else pytest.mark.slow) for name in built_in_names()]
)
@pytest.mark.parametrize(
    "draws", [pytest.param(2, marks=pytest.mark.thorough), pytest.param(99, marks=pytest.mark.slow)]
)
def test_any_value_gives_a_result_or_a_refusal_that_names_its_key(tmp_path, name, draws):
    short = {"duration": FRAMES * load_scenario(name).flight.period, "score.start": 0, "link.batch": FRAMES}
    base = load_scenario(name, short | EXTRAS.get(name, {}))
    document = tomllib.loads(base.toml()) | {"dispersions": base.origin.get("dispersions", {})}
    fly(base, make_world, Route(), recorder=Recorder(OutputFolder(tmp_path, "work"), base, True))
    compiled = [code_of(changed(document, ("flight", "estimator"), estimator)) for estimator in base.estimators]
    faults, used = [], 0
    for path, present in keys_of(base):
        if READ_WITH.get(path[0], name) != name:
            continue
        shapes = [present] if present is not None else [0, (0,) * 3, (0,) * 4]
        values = [*(like(number, shape) for number in SMALL + LARGE for shape in shapes), *ILL_TYPED, *TIMES]
        # A dispersion is refused by the name of the key that it draws.
        key = next(part for part in reversed(path[:2] if path[0] == "dispersions" else path) if isinstance(part, str))
        for value in [like(1e300, present), *random.Random(repr(path)).sample(values, min(draws, len(values)))]:
            try:
                if code_of(scenario := changed(document, path, value)) in compiled:
                    use(scenario, path[0], tmp_path / "sensors.csv")
                    used += 1
            except Exception as error:
                if not (isinstance(error, InputError) and re.search(rf"(?<![a-z_]){re.escape(key)}", str(error))):
                    faults.append(f"{'.'.join(map(str, path))} = {value!r}: {error!r}")
    assert not faults, "\n".join(faults)
    assert used > 20


def test_a_command_names_an_extreme_key():
    done = flightsw("run", "trmm", "--set", "dispersions.truth.sway.sigma=1e300", "--link", "direct", status=2)
    assert "dispersions.truth.sway.sigma = 1e+300" in done.stderr


def test_two_tasks_whose_packets_would_share_a_name_are_refused():
    pair = {"estimators.a-b.type": "pointing-kalman", "estimators.a_b.type": "pointing-kalman"}
    with pytest.raises(InputError, match="a-b and a_b would both send a packet called a_b_telemetry"):
        load_scenario("lst", pair | {"flight.standby": ["a_b"]}, estimator="a-b")


def test_a_baud_rate_beyond_any_port_is_refused():
    with pytest.raises(InputError, match="baud=N, with N from 1 to"):
        parse_address("serial:///dev/null?baud=3000000000")


def test_the_manuals_limit_on_duration_is_the_codes():
    assert "| `duration` | 1e9 times `flight.period`, and at most 4e9 s |" in (ROOT / "docs/logs.md").read_text()
    for period, limit in ((0.1, 1e8), (5, 4e9)):
        assert load_scenario("lst", {"flight.period": period, "duration": limit}).duration == limit
        with pytest.raises(InputError, match="duration must be"):
            load_scenario("lst", {"flight.period": period, "duration": limit + 1})
