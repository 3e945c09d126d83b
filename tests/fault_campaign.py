"""Random faults on five scenarios: does the verdict, made without the truth, cover every wrong estimate?

    python tests/fault_campaign.py [--runs 200] [--first SEED] [SCENARIO ...]

prints each run that breaks the promise, and the totals.
"""

import argparse
from collections import Counter

import numpy as np
from fault_cases import in_doubt, share_wrong_in_silence

import hil
from ground.scenario import load_scenario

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
KINDS = ("dropout", "stuck", "zero", "spike", "bias", "nan", "clock")
SIGHTING_KINDS = ("dropout", "nan", "clock")
# An actuator states no noise. This is the command that moves the angle by its sensor's noise in a second.
ACTUATOR_SIGMA = 2e-7


def log_uniform(random, least, most):
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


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
    if fault["start"] > 0 or "rate" in fault or "stop" in fault:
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


def errors_and_sigmas(result):
    """Of the attitude, or the single axis's angle, at the times that have a truth."""
    if not len(t := result.errors["t"]):
        return t, np.zeros((0, 1)), np.zeros((0, 1))
    states = ["angle"] if "angle" in result.errors else [f"attitude_{axis}" for axis in "xyz"]
    rows = np.searchsorted(result.estimates["t"], t)
    errors = np.column_stack([result.errors[state] for state in states])
    return t, errors, np.column_stack([result.estimates[f"sigma_{state}"][rows] for state in states])


def fly(scenario):
    """The share of rows that are wrong in silence, the share in doubt, and the findings that need no truth."""
    result = hil.run(scenario)
    verdict = {"findings": [f for f in result.summary["verdict"]["findings"] if f["code"] != "nees"]}
    t, errors, sigmas = errors_and_sigmas(result)
    doubt = in_doubt(t, verdict).mean() if len(t) else 1.0
    return share_wrong_in_silence(t, errors, sigmas, verdict), doubt, verdict["findings"]


def campaign(name, seeds, show=print):
    counts = Counter()
    for seed in seeds:
        scenario, faults = draw(name, seed)
        wrong, doubt, findings = fly(scenario)
        kind = "undetectable" if any(is_undetectable(name, fault) for fault in faults) else "detectable"
        counts.update({kind: 1, f"{kind}, kept": int(wrong < 0.01), "doubt": doubt})
        if wrong >= 0.01:
            spans = [f"{f['code']} {f.get('sensor')} {f['start']:.0f}-{f['end']:.0f}" for f in findings[:6]]
            rounded = [
                {k: v if isinstance(v, str) else np.vectorize("{:.4g}".format)(v).tolist() for k, v in f.items()}
                for f in faults
            ]
            show(f"  {name} {seed} ({kind}): {wrong:.0%} wrong in silence; {rounded}; {spans}".replace("'", ""))
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    for name in given.scenarios:
        counts = campaign(name, range(given.first, given.first + given.runs))
        kept = "; ".join(
            f"{kind}: {counts[f'{kind}, kept']} of {counts[kind]} kept" for kind in ("detectable", "undetectable")
        )
        print(f"{name}: {kept}; {counts['doubt'] / given.runs:.0%} of the rows in doubt", flush=True)


if __name__ == "__main__":
    main()
