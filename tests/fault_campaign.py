"""Random faults on five scenarios: does the verdict, made without the truth, cover every wrong estimate?

    python tests/fault_campaign.py [--runs 200] [--first SEED] [SCENARIO ...]

prints each run that breaks the promise, and the totals.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from fault_cases import Trial, in_doubt, share_wrong_in_silence
from log_faults import log_uniform, write_random_faults

from ground.data.tables import join, length, stack
from ground.scenario import load_scenario
from hil.flying.runner import Route, RunFailed, fly, make_world

MEMS = {
    "sensors.gyro": {"kind": "gyro", "noise": 5e-5, "bias_walk": 1e-6, "bias_sigma": 3e-3},
    "sensors.mag.noise": 200,
    "sensors.sun.noise_deg": 0.3,
    "tasks.mode": False,
    "tasks.gyroless": False,
    "truth.pointing": "inertial",
    "truth.spin": [0.02, -0.015, 0.025],
    "truth.sway_deg": [20, 20, 20],
    "truth.sway_period": [130, 190, 270],
    "truth.sensors": {"gyro": {"bias": [2e-3, -3e-3, 1e-3]}},
}
# The built-in, its settings, and the seconds that it lasts. Both orbits pass through an eclipse.
SCENARIOS = {
    "trmm": ("trmm", {"duration": 5500}, 5500),
    "alignment": ("alignment", {"duration": 1800}, 1800),
    "spinner": ("spinner", {}, 1000),
    "lst": ("lst", {"duration": 200}, 200),
    "mems": ("trmm", MEMS | {"duration": 5500}, 5500),
}
# Logs of the independent simulation, with kinds of fault that a scenario cannot inject.
LOGS = {"tracker-log": "tracker", "mems-log": "mems"}
NOTHING = {"findings": []}
KINDS = ("dropout", "stuck", "zero", "spike", "bias", "nan", "clock")
SIGHTING_KINDS = ("dropout", "nan", "clock")
# An actuator states no noise. This is the command that moves the angle by its sensor's noise in a second.
ACTUATOR_SIGMA = 2e-7


def draw_fault(scenario, seconds, random):
    """Any sensor and kind; from 1 to 100,000 sigma; from the start once in ten, and to the end once in five."""
    name = str(random.choice(list(scenario.sensors)))
    sensor, period = scenario.sensors[name], scenario.flight.period
    kind = str(random.choice(SIGHTING_KINDS if sensor.discrete else KINDS))
    start = 0.0 if random.random() < 0.1 else random.uniform(0, 0.9 * seconds)
    fault = {"kind": kind, "sensor": name, "start": start}
    if random.random() > 0.2:
        fault["stop"] = start + log_uniform(random, period, seconds / 2)
    if random.random() < 0.2:
        fault["rate"] = log_uniform(random, 0.01, 1)
    sigma = float(np.max(getattr(sensor, "noise", ACTUATOR_SIGMA)))
    if kind == "clock":
        fault["size"] = float(random.choice([-1, 1])) * log_uniform(
            random, sigma if sensor.discrete else period / 100, 100
        )
    elif kind in ("spike", "bias"):
        direction = random.normal(size=sensor.error_count)
        size = sigma * log_uniform(random, 1, 1e5) * direction / np.linalg.norm(direction)
        fault["size"] = size.tolist() if len(size) > 1 else float(size[0])
    return fault


def is_undetectable(name, fault):
    """An offset that is there from the first reading, and that the readings cannot tell from the truth."""
    if fault["start"] > 0 or "rate" in fault or fault.get("stop", np.inf) < np.inf:
        return False
    # The only sensor's zero, the only sensor's clock, and what looks just like the misalignments that are sought.
    if name == "alignment":
        return fault["kind"] == "bias" and fault["sensor"] != "gyro"
    return (name, fault["sensor"], fault["kind"]) in (("lst", "angle", "bias"), ("spinner", "mapper", "clock"))


def draw(name, seed):
    source, settings, seconds = SCENARIOS[name]
    random = np.random.default_rng([seed, *name.encode()])
    clean = load_scenario(source, settings)
    faults = [draw_fault(clean, seconds, random) for _ in range(1 + (random.random() < 0.3))]
    return load_scenario(source, {**settings, "faults": faults}, seed=seed), faults


class _Rows:
    """An observer that keeps the attitude's errors and sigmas, or the single axis's, even if the run then fails."""

    def __init__(self):
        self.estimates, self.errors = [], []

    def add(self, batch):
        self.estimates.append(batch.estimates)
        self.errors.append(batch.errors)

    def trial(self, verdict):
        estimates, errors = join(self.estimates), join(self.errors)
        if not length(errors):
            return Trial(verdict, np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)))
        states = ["angle"] if "angle" in errors else [f"attitude_{axis}" for axis in "xyz"]
        rows = np.searchsorted(estimates["time_ns"], errors["time_ns"])
        sigmas = stack(estimates, [f"sigma_{state}" for state in states])[rows]
        return Trial(verdict, errors["time_ns"] / 1e9, stack(errors, states), sigmas)


def simulated(name, seed):
    """The faults, and the result without the findings that need the truth."""
    (scenario, faults), rows = draw(name, seed), _Rows()
    try:
        summary = fly(scenario, make_world, Route(), [rows])
    except RunFailed as failure:
        summary = failure.summary
    return faults, rows.trial({"findings": [f for f in summary["verdict"]["findings"] if f["code"] != "nees"]})


def logged(name, seed):
    with tempfile.TemporaryDirectory() as folder:
        faults = write_random_faults(LOGS[name], seed, Path(folder))
        try:
            return faults, Trial.of(Path(folder), {})
        except RunFailed as failure:
            assert not failure.summary["estimates"], failure
            return faults, _Rows().trial(failure.summary["verdict"])


def describe(faults, findings):
    spans = [f"{f['code']} {f.get('sensor')} {f['start']:.0f}-{f['end']:.0f}" for f in findings[:6]]
    brief = np.vectorize(lambda value: value if isinstance(value, str) else f"{value:.4g}")
    return f"{[{key: brief(value).tolist() for key, value in f.items()} for f in faults]}; {spans}".replace("'", "")


def campaign(name, seeds, show=print):
    counts = Counter()
    for seed in seeds:
        faults, trial = (logged if name in LOGS else simulated)(name, seed)
        wrong = share_wrong_in_silence(trial.t, trial.errors, trial.sigmas, trial.verdict)
        doubt = in_doubt(trial.t, trial.verdict).mean() if len(trial.t) else 1.0
        kind = "undetectable" if any(is_undetectable(name, fault) for fault in faults) else "detectable"
        counts.update({kind: 1, f"{kind}, kept": int(wrong < 0.01), "doubt": doubt})
        counts["kept with no verdict"] += share_wrong_in_silence(trial.t, trial.errors, trial.sigmas, NOTHING) < 0.01
        if wrong >= 0.01:
            show(
                f"  {name} {seed} ({kind}): {wrong:.0%} wrong in silence; {describe(faults, trial.verdict['findings'])}"
            )
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=[*SCENARIOS, *LOGS])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    for name in given.scenarios:
        counts = campaign(name, range(given.first, given.first + given.runs))
        kept = "; ".join(
            f"{kind}: {counts[f'{kind}, kept']} of {counts[kind]} kept" for kind in ("detectable", "undetectable")
        )
        kept += f"; {counts['kept with no verdict']} kept with no verdict"
        print(f"{name}: {kept}; {counts['doubt'] / given.runs:.0%} of the rows in doubt", flush=True)


if __name__ == "__main__":
    main()
