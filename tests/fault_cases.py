"""Seeded logs with one thing wrong in each, and what the verdict must make of them.

    python tests/fault_cases.py [--seeds N] [--first SEED] [--folder CASES] [CASE ...]

prints what falls short. The simulation here shares no code with the project's.
"""

import argparse
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from helpers import ARCSEC, DEGREE, attitudes, read_csv, rms
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import hil
from ground.scenario import load_scenario

SUN = {"kind": "vector", "direction": True, "reference": [1, 0, 0]}
SUITES = {
    "tracker": {
        "gyro": {"kind": "gyro", "noise": 1e-5, "bias_walk": 1e-8, "bias_sigma": 1e-4},
        "st": {"kind": "attitude", "noise_arcsec": 10},
        "sun": SUN | {"noise_deg": 0.5},
    },
    "mems": {
        "gyro": {"kind": "gyro", "noise": 5e-5, "bias_walk": 1e-6, "bias_sigma": 3e-3},
        "mag": {"kind": "vector", "noise": 200},
        "sun": SUN | {"noise_deg": 0.3},
    },
}
LIMITS_DEG = {"tracker": 0.005, "mems": 0.25}
SUBSTEPS = 8
CASES = {}


def chained(first, turns):
    """`first`, and then its product with each of `turns` in turn."""
    path, reach = Rotation.concatenate([first, turns]).as_matrix(), 1
    while reach < len(path):
        path[reach:], reach = path[:-reach] @ path[reach:], 2 * reach
    return Rotation.from_matrix(path)


class Flight:
    """A turning body and its sensors' `readings`, NaN where there is none. A case spoils them."""

    def __init__(self, suite, random, step=1.0, duration=None):
        self.suite, self.random, self.step, tracker = suite, random, step, suite == "tracker"
        self.scenario = {"sensors": {name: dict(table) for name, table in SUITES[suite].items()}}
        self.scenario["estimators"] = {"mekf": {}}
        self.t = t = step * np.arange(round((duration or (600 if tracker else 2400)) / step) + 1)
        self.headers, self.eclipse = {}, (not tracker) & (t > 0.3 * t[-1]) & (t < 0.6 * t[-1])
        mean = np.zeros(3) if tracker else 2 * DEGREE * self.direction()
        swing, pace, phase = (0.4 if tracker else 2) * DEGREE, random.uniform(90, 300, 3), random.uniform(0, 7, 3)
        self.rate = lambda t: mean + swing * np.sin(2 * np.pi * t[:, None] / pace + phase)
        gyro = SUITES[suite]["gyro"]
        walk = np.cumsum(self.noise(gyro["bias_walk"] * step**0.5), axis=0)
        self.gyro_error = random.normal(0, gyro["bias_sigma"], 3) + walk + self.noise(gyro["noise"] / step**0.5)
        self.move()

    def move(self):
        substep = self.step / SUBSTEPS
        rates = self.rate(substep * (np.arange((len(self.t) - 1) * SUBSTEPS) + 0.5))
        self.path = chained(Rotation.random(1, rng=self.random), Rotation.from_rotvec(rates * substep))
        self.body = self.path[::SUBSTEPS]
        means = np.vstack([np.full(3, np.nan), rates.reshape(-1, SUBSTEPS, 3).mean(axis=1)])
        sun = self.body.inv().apply([1, 0, 0]) + self.noise(SUITES[self.suite]["sun"]["noise_deg"] * DEGREE)
        sun[self.eclipse] = np.nan
        self.readings = {"gyro": means + self.gyro_error, "sun": sun / np.linalg.norm(sun, axis=1, keepdims=True)}
        if self.suite == "tracker":
            self.track(self.body)
        else:
            field = self.dipole_field()
            self.readings |= {"mag": self.body.inv().apply(field) + self.noise(200), "mag_ref": field}

    def track(self, body, noise=10 * ARCSEC):
        self.readings["st"] = (body * Rotation.from_rotvec(self.noise(noise))).as_quat()

    def dipole_field(self):
        angle, tilt = 2 * np.pi * self.t / 5700 + self.random.uniform(0, 7), self.random.uniform(50, 98) * DEGREE
        up = np.column_stack([np.cos(angle), np.sin(angle) * np.cos(tilt), np.sin(angle) * np.sin(tilt)])
        return Rotation.random(rng=self.random).apply(24_000 * ([0, 0, 1] - 3 * up[:, 2:] * up))

    def noise(self, sigma):
        return self.random.normal(0, sigma, (len(self.t), 3))

    def direction(self):
        return Rotation.random(rng=self.random).apply([1, 0, 0])

    def axis(self):
        return self.random.integers(3)

    def about(self, size):
        return size * self.random.uniform(0.7, 1.4)

    def either_way(self, size):
        return self.about(size) * self.random.choice([-1, 1])

    def stretch(self, seconds):
        """Rows that begin about a third of the way through."""
        start = self.t[-1] * self.random.uniform(0.3, 0.36 if seconds > self.t[-1] / 7 else 0.42)
        return np.flatnonzero((self.t >= start) & (self.t < start + self.about(seconds)))

    def write(self, folder):
        names = ["t"]
        for name, values in self.readings.items():
            parts = "xyz" if values.shape[1] == 3 else ("qx", "qy", "qz", "qw")
            names += self.headers.get(name, [f"{name}_{part}" for part in parts])
        cells = np.column_stack([self.t, *self.readings.values()])
        rows = [
            ",".join(f"{cell:.9g}" for cell in row) for row in cells[np.isfinite(cells[:, 1:]).any(axis=1)].tolist()
        ]
        (folder / "log.csv").write_text("\n".join([",".join(names), *rows, ""]).replace("nan", ""))
        truth = np.column_stack([self.t, self.body.as_quat()])
        np.savetxt(folder / "truth.csv", truth, "%.12g", ",", header="t,qx,qy,qz,qw", comments="")
        (folder / "scenario.toml").write_text(tomli_w.dumps(self.scenario))


def case(suite, expect, sensor=None, **timing):
    def register(spoil):
        expected = {"expect": expect, "sensor": sensor, "limit_deg": LIMITS_DEG[suite]}
        CASES[spoil.__name__.replace("_", "-")] = (suite, timing, spoil, expected)

    return register


@case("tracker", "good")
def clean_tracker(flight):
    pass


@case("mems", "good")
def clean_mems(flight):
    pass


@case("tracker", "good", step=0.02, duration=60)
def fast_log(flight):
    pass


@case("tracker", "good")
def scalar_first(flight):
    flight.readings["st"] = np.roll(flight.readings["st"], 1, axis=1)
    flight.headers["st"] = ["st_qw", "st_qx", "st_qy", "st_qz"]
    flight.scenario["log"] = {"sensors": {"st": {"columns": flight.headers["st"]}}}


@case("mems", "good")
def unit_in_mapped_header(flight):
    flight.readings["gyro"] /= DEGREE
    flight.headers["gyro"] = [f"Rate {axis} (deg/s)" for axis in "XYZ"]
    flight.scenario["log"] = {"sensors": {"gyro": {"columns": flight.headers["gyro"]}}}


@case("mems", "good")
def unit_spellings(flight):
    rates = [("dps", DEGREE), ("deg/sec", DEGREE), ("deg/hr", ARCSEC), ("urad/s", 1e-6)]
    for name, (unit, size) in (("gyro", rates[flight.random.integers(4)]), ("mag", ("microtesla", 1e3))):
        flight.readings[name] /= size
        flight.headers[name] = [f"{name}_{axis} [{unit}]" for axis in "xyz"]


@case("tracker", "recover")
def all_silent(flight):
    rows = flight.stretch(100)
    for values in flight.readings.values():
        values[rows] = np.nan


@case("mems", "recover", "gyro")
def gyro_gap(flight):
    flight.readings["gyro"][flight.stretch(60)] = np.nan


@case("tracker", "recover", "st")
def stuck_tracker(flight):
    rows = flight.stretch(140)
    flight.readings["st"][rows] = flight.readings["st"][rows[0]]


@case("tracker", "recover", "gyro")
def gyro_spike(flight):
    flight.readings["gyro"][flight.stretch(10)[0], flight.axis()] += flight.either_way(0.3 * DEGREE)


@case("tracker", "recover", "gyro")
def gyro_bias_step(flight):
    flight.readings["gyro"][flight.stretch(10)[0] :, flight.axis()] += flight.either_way(0.01 * DEGREE)


@case("mems", "recover", "gyro")
def gyro_axis_dead(flight):
    flight.readings["gyro"][flight.stretch(200), flight.axis()] = 0


@case("mems", "recover", "gyro")
def gyro_clipped(flight):
    rates, rows = flight.readings["gyro"], flight.stretch(400)
    limit = np.abs(rates[rows]).max() * flight.random.uniform(0.7, 0.92)
    rates[rows] = rates[rows].clip(-limit, limit)


@case("mems", "recover", "mag")
def magnet(flight):
    flight.readings["mag"][flight.stretch(120)] += flight.about(8000) * flight.direction()


@case("tracker", "advise", "st")
def noise_understated(flight):
    flight.track(flight.body, flight.about(50 * ARCSEC))


# This draws up to 70 arcsec, at which the best filter's own sigma is 0.006 deg, over the usual limit.
CASES["noise-understated"][3]["limit_deg"] = 0.008


@case("tracker", "advise", "st")
def late_tracker(flight):
    delay = flight.about(0.3)
    flight.track(flight.body * Rotation.from_rotvec(-delay * flight.rate(flight.t - delay / 2)))


@case("mems", "advise", "gyro")
def sampled_gyro(flight):
    flight.readings["gyro"] = flight.rate(flight.t) + flight.gyro_error


@case("mems", "advise", "gyro")
def gyro_scale(flight):
    flight.readings["gyro"] *= [1 + flight.either_way(0.005) for _ in range(3)]


@case("mems", "advise", "mag")
def mag_bias(flight):
    flight.readings["mag"] += flight.about(5000) * flight.direction()


@case("mems", "advise", "mag")
def mag_axes(flight):
    quarter = Rotation.from_rotvec(np.eye(3)[flight.axis()] * flight.random.choice([-1, 1]) * np.pi / 2)
    flight.readings["mag"] = quarter.apply(flight.readings["mag"])


@case("mems", "good")
def gyroless_tumble(flight):
    inertia = np.array([0.042, 0.036, 0.0095]) * flight.random.uniform(0.95, 1.05, 3)
    spin = 5 * DEGREE * flight.direction()
    euler = solve_ivp(
        lambda _, w: np.cross(inertia * w, w) / inertia, flight.t[[0, -1]], spin, "DOP853", None, True, rtol=1e-10
    )
    flight.rate = lambda t: euler.sol(t).T
    flight.move()
    del flight.readings["gyro"], flight.scenario["sensors"]["gyro"]
    stated = inertia * (1 + 0.02 * flight.random.permutation([-1, 0, 1]))
    flight.scenario["spacecraft"] = {"inertia": stated.tolist(), "inertia_sigma": 0.02}


def write_case(name, seed, folder):
    """Makes `scenario.toml`, `log.csv` and `truth.csv`, and returns what is expected."""
    suite, timing, spoil, expected = CASES[name]
    flight = Flight(suite, np.random.default_rng([seed, *name.encode()]), **timing)
    spoil(flight)
    flight.write(folder)
    return expected


def in_doubt(t, verdict):
    """For each time, whether a finding covers it."""
    return sum(((t >= f["start"]) & (t <= f["end"]) for f in verdict["findings"]), np.zeros(len(t))) > 0


def share_wrong_in_silence(t, errors, sigmas, verdict):
    """Of the rows outside every span, the share that is over five sigma out about any axis. The promise is under 1%."""
    wrong = (np.abs(errors) > 5 * sigmas).any(axis=1)[~in_doubt(t, verdict)]
    return wrong.mean() if len(wrong) else 0.0


def estimate(folder, settings):
    result = hil.estimate(load_scenario(folder / "scenario.toml", settings), [folder / "log.csv"])
    return result.estimates, result.summary


@dataclass
class Trial:
    """One result beside its truth."""

    verdict: dict
    t: np.ndarray
    errors: np.ndarray
    sigmas: np.ndarray

    @staticmethod
    def of(folder, settings, solve=estimate):
        (estimates, summary), truth = solve(folder, settings), read_csv(folder / "truth.csv")
        t, ours, theirs = np.intersect1d(estimates["t"].round(6), truth["t"].round(6), return_indices=True)
        errors = (attitudes(estimates)[ours].inv() * attitudes(truth)[theirs]).as_rotvec()
        sigmas = np.column_stack([estimates[f"sigma_attitude_{axis}"][ours] for axis in "xyz"])
        return Trial(summary.get("verdict", {"level": "absent", "findings": []}), t, errors, sigmas)

    def broken_promise(self):
        share = share_wrong_in_silence(self.t, self.errors, self.sigmas, self.verdict)
        return [f"{share:.1%} of the rows outside the spans are beyond 5 sigma"] * bool(share >= 0.01)


def shortfalls(folder, expected, solve=estimate):
    """How the case in this folder falls short. `solve(folder, settings)` gives the estimates and the summary."""
    trial, settings, sensor = Trial.of(folder, {}, solve), {}, expected.get("sensor")
    found, findings = trial.broken_promise(), trial.verdict["findings"]
    if expected["expect"] != "good" and not any(sensor in (None, finding.get("sensor")) for finding in findings):
        found.append(f"no finding names {sensor or 'the fault'}")
    for _ in range(2 * (expected["expect"] == "advise")):
        if tries := {key: value for f in trial.verdict["findings"] for key, value in f.get("try", {}).items()}:
            trial = Trial.of(folder, settings := settings | tries, solve)
            found += trial.broken_promise()
    if expected["expect"] != "recover" and trial.verdict["level"] != "good":
        found.append(f"the level is {trial.verdict['level']}" + f" with {settings}" * bool(settings))
    late = trial.t >= 0.75 * trial.t[-1]
    if (error := rms(np.linalg.norm(trial.errors[late], axis=1)) / DEGREE) > expected["limit_deg"]:
        found.append(f"the last quarter is {error:.3g} deg off")
    if in_doubt(trial.t[late], trial.verdict).any():
        found.append("the last quarter is in doubt")
    spans = [f"{f['code']} {f.get('sensor')} {f['start']:.0f}-{f['end']:.0f}" for f in trial.verdict["findings"]]
    return found and [*found, f"findings: {spans}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="of ready-made cases and their expected.toml")
    given = parser.parse_args()
    for name in given.cases:
        seeds, failed = [None] if given.folder else range(given.first, given.first + given.seeds), 0
        for seed in seeds:
            with tempfile.TemporaryDirectory() as scratch:
                if given.folder:
                    folder = given.folder / name
                    expected = tomllib.loads((given.folder / "expected.toml").read_text())[name]
                else:
                    expected = write_case(name, seed, folder := Path(scratch))
                try:
                    found = shortfalls(folder, expected)
                except Exception as error:
                    found = [repr(error)]
            failed += bool(found)
            print(*[f"  {name} {seed}: {'; '.join(found)}\n"] * bool(found), end="")
        print(f"{name}: {len(seeds) - failed} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    main()
