"""A small satellite's passes as a dashboard exports them: three figures, uneven stamps, gaps, and changes of target.

python tests/dashboards.py FIRST LAST tries `init` and then `estimate` on those seeds of every style.
"""

import sys
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from helpers import DEGREE, attitudes, init_then_estimate
from scipy.spatial.transform import Rotation

START = datetime(2025, 12, 15, 22, 30, tzinfo=UTC)
FINE = 0.2


@dataclass(frozen=True)
class Style:
    """Times are in s, and rates in deg/s."""

    duration: float = 800
    step: float = 2
    jumps: int = 5
    fastest: float = 6
    axes: str = "xyz"
    """Those about which the targets differ."""
    wobble: float = 0.02
    """Of a controller that never settles."""
    tumble: float = 0
    lost: float = 0.1
    """The share of rows that are missing."""
    gap: float = 12
    jitter: float = 0.3
    rates_age: float = 0
    own_rows: bool = False
    """Each file has its own stamps and losses."""
    stale: float = 0
    """The share of rows that repeat the one before."""
    spikes: int = 0
    corrections: float = 0
    """In deg: the steps by which the onboard filter mends its quaternion."""
    passes: int = 1
    columns: str = "q0 q1 q2 q3"
    scalar_first: bool = True
    unit: str = " °/s"
    stamp: str = "%Y-%m-%d %H:%M:%S"
    ending: str = ""
    newest_first: bool = False


STYLES = {
    "slews": Style(),
    "short": Style(duration=130, jumps=1, gap=6),
    "one axis": Style(axes="z", jumps=3, duration=400),
    "at rest": Style(jumps=0, duration=300),
    "restless": Style(wobble=1.5, fastest=9, jumps=6, jitter=0.6),
    "sparse": Style(step=10, duration=1500, jumps=4, gap=90, jitter=1),
    "apart": Style(own_rows=True, lost=0.25, gap=40, stamp="%Y-%m-%d %H:%M:%S.%f", ending="-data-2025-12-16 08_11_52"),
    "dirty": Style(stale=0.08, spikes=4, corrections=4, rates_age=1, newest_first=True),
    "tumbling": Style(tumble=9, jumps=1, duration=400, columns="q1 q2 q3 q4", scalar_first=False, unit=""),
    "passes": Style(passes=3, duration=300, jumps=2, columns="X Y Z W", scalar_first=False, stamp="%d.%m.%Y %H:%M:%S"),
}


def _flight(style, random):
    """The quaternion from the target of the moment, the rate, and the times of the jumps."""
    count = round(style.duration / FINE)
    jumps = np.sort((np.arange(style.jumps) + random.uniform(0.1, 0.6, style.jumps)) * count // max(style.jumps, 1))
    mask = np.array([axis in style.axes for axis in "xyz"])
    q = Rotation.from_rotvec(random.normal(0, 0.01, 3)).as_quat()
    rate, push, states = style.tumble * DEGREE * Rotation.random(rng=random).apply([1, 0, 0]), np.zeros(3), []
    for k, draw in enumerate(random.normal(size=(count, 3))):
        if k in jumps:
            axis = random.normal(size=3) * mask
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * random.uniform(30, 180) * DEGREE)
            q = (turn * Rotation.from_quat(q)).as_quat()
        push += -0.04 * push + 0.08 * style.wobble * DEGREE * draw
        if style.tumble:
            rate = rate + FINE * np.array([0.7, -0.7, 0.1]) * np.roll(rate, 1) * np.roll(rate, 2)
        else:
            wanted = -0.3 * q[:3] * np.sign(q[3])
            wanted *= min(1, style.fastest * DEGREE / np.sqrt(wanted @ wanted))
            rate = rate + FINE * ((0.6 * (wanted - rate)).clip(-0.02, 0.02) + push)
        (x, y, z, w), (a, b, c) = q, rate * FINE / 2
        q = q + np.array([w * a + y * c - z * b, w * b + z * a - x * c, w * c + x * b - y * a, -x * a - y * b - z * c])
        q /= np.sqrt(q @ q)
        states.append([*q, *rate])
    return np.array(states), jumps * FINE


def _rows(style, random, count):
    """The stamps, and the fine steps at which their readings were really taken."""
    t = np.arange(2 + random.uniform(0, style.step), style.duration - 2, style.step)
    start = random.uniform(0.2, 0.8) * style.duration
    t = t[(random.random(len(t)) > style.lost) & ((t < start) | (t > start + style.gap))]
    taken = np.rint((t + random.uniform(-style.jitter, style.jitter, len(t))) / FINE).astype(int).clip(0, count - 1)
    stale = np.flatnonzero(random.random(len(t) - 1) < style.stale)
    taken[stale + 1] = taken[stale]
    return t.round(3) if "%f" in style.stamp else np.floor(t), taken


def _write(path, style, header, t, values, unit):
    lines = [
        ",".join([f"{START + timedelta(seconds=time):{style.stamp}}", *(f"{value:.3g}{unit}" for value in row)])
        for time, row in zip(t.tolist(), values, strict=True)
    ]
    names = ",".join(f'"{name}"' for name in ("Time", *header.split()))
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "\r\n".join([names, *lines[:: -1 if style.newest_first else 1]])
    path.with_name(f"{path.name}{style.ending}.csv").write_text(text, "utf-8-sig")


def export(style, seed, folder):
    """Writes the files. Returns the quaternion's times from START, its values, and the times of its jumps."""
    random, parts = np.random.default_rng(seed), []
    for number in range(style.passes):
        (states, jumps), since = _flight(style, random), 5700.0 * number
        t, taken = _rows(style, random, len(states))
        drift = random.normal(0, style.corrections * DEGREE / 2, (len(t), 3))[np.arange(len(t)) // 37]
        own = Rotation.from_quat(states[taken, :4]) * Rotation.from_rotvec(drift)
        rates_t, rates_taken = _rows(style, random, len(states)) if style.own_rows else (t, taken)
        rates = states[(rates_taken - round(style.rates_age / FINE)).clip(0), 4:] / DEGREE
        measured = rates * 1.01 + random.normal(0, 0.04, 3) + random.normal(0, 0.03, rates.shape)
        measured[random.integers(len(rates), size=style.spikes), random.integers(3)] = 250
        files = {
            "Attitude quaternion": (style.columns, t, own.as_quat(True, scalar_first=style.scalar_first), ""),
            "Rates": ("X Y Z", rates_t, measured, style.unit),
            "RW speeds": ("X Y Z", rates_t, 200 - 70 * rates, " rpm"),
            "RW cmds": ("X Y Z", rates_t, -70 * np.gradient(rates, axis=0), " RPM/s"),
        }
        for name, (header, times, values, unit) in files.items():
            _write(
                folder / (f"pass {number + 1}/" * (style.passes > 1) + name), style, header, since + times, values, unit
            )
        parts.append((since + t, own, since + jumps))
    times, own, jumps = zip(*parts, strict=True)
    return np.concatenate(times), Rotation.concatenate(own), np.concatenate(jumps)


def trial(style, seed, folder):
    """The errors in deg, at each of the satellite's quaternions; and how many of its jumps are in no short finding."""
    t, own, jumps = export(style, seed, folder / "logs")
    scenario, needs, estimate = init_then_estimate(folder, folder / "logs")
    result, since = estimate(), (scenario["epoch"] - START).total_seconds()
    times, errors = result.estimates["t"] + since, np.full(len(t), 180.0)
    rows = np.searchsorted(times, t - 1e-6).clip(max=len(times) - 1)
    near = np.abs(times[rows] - t) <= style.step
    errors[near] = (attitudes(result.estimates)[rows].inv() * own).magnitude()[near] / DEGREE
    spans = [(f["start"] + since, f["end"] + since) for f in result.summary["verdict"]["findings"]]
    spans = [(start, end) for start, end in spans if end - start < style.duration / 2]
    # A jump is first seen in the row after it.
    seen = t[np.searchsorted(t, jumps).clip(max=len(t) - 1)]
    missed = sum(not any(a - 2 * style.step <= time <= b + 2 * style.step for a, b in spans) for time in seen)
    return errors, missed, needs, result.summary["verdict"]


if __name__ == "__main__":
    for name in sys.argv[3:] or STYLES:
        for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
            with tempfile.TemporaryDirectory() as folder:
                errors, missed, needs, verdict = trial(STYLES[name], seed, Path(folder))
            median, most = np.quantile(errors, (0.5, 0.9))
            print(f"{name:9} {seed} median {median:.2f}, 90% {most:.2f} deg; jumps missed {missed};", end=" ")
            print(verdict["level"], len(verdict["findings"]), needs or "", flush=True)
