"""A MEMS unit in the hand, as several loggers write it: waved, shaken, spun past its range, and passed by a magnet.

python tests/hand_held.py FIRST LAST tries `init` and then `estimate` on those seeds of every style, against VQF.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from fault_cases import chained
from helpers import DEGREE, attitudes, init_then_estimate
from scipy.spatial.transform import Rotation

GRAVITY = 9.81
FIELD = 48 * np.array([0, 0.35837, -0.93358])


@dataclass(frozen=True)
class Style:
    """Spans are shares of the duration. Rates are in deg/s, and accelerations in m/s^2."""

    form: str = "labelled"
    duration: float = 100
    step: float = 0.01
    waved: tuple = (0.08, 1)
    waving: float = 45
    shaken: tuple = (0.25, 0.33)
    shaking: float = 15
    spun: tuple = (0.45, 0.48)
    spin_axis: tuple = (0, 0, 1)
    range: float = 2000
    lever: float = 0.02
    """In m, from the axis of the spin."""
    magnet: tuple = (0.7, 0.9)
    bias: float = 0.3
    iron: float = 0
    """In uT: the magnetometer's own offset."""
    jitter: float = 0
    """Of the stamps, as a share of the step."""


NEVER = (0, 0)
STYLES = {
    "all in turn": Style(jitter=0.1),
    "brief": Style("labelled", 14, waved=(0.1, 0.5), waving=120, shaken=(0.5, 0.65), spun=(0.7, 0.8), magnet=(0.85, 1)),
    "mostly still": Style("no header", 130, waved=(0.1, 0.4), waving=100, shaken=(0.4, 0.45), spun=(0.5, 0.53)),
    "spun early": Style("robot", 60, 0.005, spun=(0.1, 0.15), spin_axis=(1, 0.4, 0), range=1000, bias=2),
    "never still": Style("phone", 60, waved=(-1, 2), shaken=(-1, 0.7), shaking=8, spun=NEVER, magnet=(-1, 0.2)),
    "counts": Style("counts", 80, 0.02, range=250, waving=150, spun=NEVER, bias=3, iron=30, jitter=0.2),
    "bursts": Style("radio", 60, waving=90, iron=15),
    "on a desk": Style("labelled", 30, waved=NEVER, shaken=NEVER, spun=NEVER, bias=0.6),
}


def _save(path, header, *columns, digits="%.7g", delimiter=","):
    formats = ["%d" if columns[0].dtype.kind == "i" else "%.6f", *[digits] * sum(c.shape[1] for c in columns[1:])]
    rows = np.column_stack([columns[0].astype(object), *columns[1:]])
    np.savetxt(path, rows, formats, delimiter, header=header, comments="", encoding="utf-8")


def _names(pattern, *parts, axes="xyz"):
    return ",".join(pattern.format(*part, axis=axis) for part in parts for axis in axes)


class HandHeld:
    def __init__(self, style, seed):
        self.style, self.random = style, np.random.default_rng(seed)
        self.t = t = np.arange(0, style.duration, style.step)
        random, axis = self.random, np.divide(style.spin_axis, np.linalg.norm(style.spin_axis))

        def within(span):
            start, stop = np.multiply(span, style.duration)
            return np.clip(np.minimum(t - start, stop - t) / 0.4, 0, 1)[:, None]

        def waves(size, pace):
            return size * np.sin(2 * np.pi * t[:, None] * random.uniform(0.6, 1.4, 3) * pace + random.uniform(0, 7, 3))

        rate = within(style.waved) * waves(style.waving, 0.2) + within(style.shaken) * waves(10 * style.shaking, 3)
        rate = (rate + within(style.spun) * 1.2 * style.range * axis) * DEGREE
        first = Rotation.from_rotvec([[0.1, -0.2, random.uniform(-3, 3)]])
        self.body = chained(first, Rotation.from_rotvec(rate[1:] * style.step))
        force = [0, 0, GRAVITY] + within(style.waved) * waves(0.8, 0.7) + within(style.shaken) * waves(style.shaking, 3)
        whirl = np.cross(rate, np.cross(rate, style.lever * np.array([0.6, -0.7, 0.4])))
        field = FIELD + within(style.magnet) * 25 * np.array([1, -0.3, random.choice([-0.8, 0.8])])
        gyro = rate * random.normal(1, 0.005, 3) + random.normal(0, style.bias * DEGREE, 3)
        self.gyro = (gyro + random.normal(0, 0.002, rate.shape)).clip(-style.range * DEGREE, style.range * DEGREE)
        acc = self.body.inv().apply(force) + whirl + random.normal(0, 0.05, 3)
        self.acc = acc + random.normal(0, 0.03, rate.shape)
        mag = self.body.inv().apply(field) + random.normal(0, style.iron, 3) + random.normal(0, 0.4, rate.shape)
        # The magnetometer reads at a fifth of the others' rate, and is logged in every row.
        self.mag = mag[np.arange(len(t)) // 5 * 5]
        self.began = 5.012 if style.form == "counts" else 0
        self.stamps = t + style.step * random.uniform(0, style.jitter, len(t)) * (t > 0)

    def write(self, folder):
        folder.mkdir()
        t, gyro, acc, mag, log = self.stamps, self.gyro, self.acc, self.mag, folder / "log.csv"
        match self.style.form:
            case "labelled":
                parts = ("Gyroscope", "deg/s"), ("Accelerometer", "g"), ("Magnetometer", "uT")
                header = "Time (s)," + _names("{} {axis} ({})", *parts, axes="XYZ")
                _save(log, header, t, gyro / DEGREE, acc / GRAVITY, mag)
            case "ours":
                _save(log, "t," + _names("{}_{axis}", ["gyro"], ["acc"], ["mag"]), t, gyro, acc, mag)
            case "robot":
                header = "#timestamp [ns]," + _names("{}_RS_S_{axis} [{}]", ("w", "rad s^-1"), ("a", "m s^-2"))
                _save(log, header, 1_403_636_579 * 10**9 + np.rint(t * 1e9).astype(int), gyro, acc)
            case "phone":
                files = {
                    "Gyroscope": (gyro, "rad/s", 1),
                    "Accelerometer": (acc, "m/s^2", 2),
                    "Linear Acceleration": (acc - self.body.inv().apply([0, 0, GRAVITY]), "m/s^2", 2),
                    "Magnetometer": (mag, "µT", 5),
                }
                for name, (values, unit, every) in files.items():
                    header = "Time (s)," + _names("{axis} ({})", [unit], axes="ZYX")
                    _save(folder / f"{name}.csv", header, t[::every] + every * 1e-4, values[::every, ::-1])
            case "counts":
                # As on a chip whose magnetometer has axes of its own.
                counts = acc / GRAVITY * 16384, gyro / DEGREE * 131, mag[:, [1, 0, 2]] * [1, 1, -1] / 0.15
                header = "millis," + _names("{}{axis}", "a", "g", "m")
                _save(
                    log,
                    header,
                    np.rint((self.began + t) * 1e3).astype(int),
                    *(c.clip(-32768, 32767) for c in counts),
                    digits="%.0f",
                )
            case "radio":
                # Stamped on arrival, four rows at a time.
                arrival = (
                    1.7e9 + t[(np.arange(len(t)) // 4 * 4 + 3).clip(max=len(t) - 1)] + np.arange(len(t)) % 4 * 2e-5
                )
                header = "host time," + _names("{}{axis}({})", ("Acc", "g"), ("As", "°/s"), ("H", "uT"), axes="XYZ")
                _save(log, header, arrival, acc / GRAVITY, gyro / DEGREE, mag, digits="%.3f")
            case "no header":
                _save(log, "", t, gyro / DEGREE, acc, mag, delimiter="\t")
        return folder

    def at(self, estimates):
        """The rows of the log for which there are estimates, and those."""
        t = estimates["t"] - self.began
        rows, kept = np.searchsorted(self.stamps, t + 1e-6) - 1, t <= self.stamps[-1]
        return rows[kept], attitudes(estimates)[kept]


def tilts(first, second):
    up = (turn.inv().apply([0, 0, 1]) for turn in (first, second))
    return np.arccos(np.einsum("ij,ij->i", *up).clip(-1, 1))


def trial(style, seed, folder):
    """Median tilts in deg: ours from VQF's, ours from the truth, and VQF's from the truth."""
    from vqf import VQF

    unit = HandHeld(style, seed)
    scenario, needs, estimate = init_then_estimate(folder, unit.write(folder / "logs"))
    result = estimate()
    rows, ours = unit.at(result.estimates)
    assert np.ptp(rows) > 0.95 * len(unit.t)
    theirs = Rotation.from_quat(VQF(style.step).updateBatch(unit.gyro, unit.acc)["quat6D"], scalar_first=True)[rows]
    pairs = (ours, theirs), (ours, unit.body[rows]), (theirs, unit.body[rows])
    return [np.median(tilts(*pair)) / DEGREE for pair in pairs], scenario, needs, result.summary["verdict"]


if __name__ == "__main__":
    for name in sys.argv[3:] or STYLES:
        for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
            with tempfile.TemporaryDirectory() as folder:
                medians, scenario, needs, verdict = trial(STYLES[name], seed, Path(folder))
            print(
                "{:12} {} from VQF {:.2f}, from the truth {:.2f} (VQF {:.2f}) deg;".format(name, seed, *medians),
                end=" ",
            )
            print(*scenario["sensors"], verdict["level"], len(verdict["findings"]), needs or "", flush=True)
