"""An alignment's summary as text, ending in mounts that can be pasted into a scenario."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ground.data.units import format_angle

Summary = dict[str, Any]

_ARCSEC = math.radians(1) / 3600


def mounts_toml(summary: Summary) -> str:
    return "\n\n".join(
        f"[sensors.{name}]\nmount = [{', '.join(f'{part:.12f}' for part in mount)}]"
        for name, mount in summary["mounts"].items()
    )


def describe_alignment(summary: Summary) -> str:
    relative = summary["relative"]
    sections = {
        f"{summary['scenario']} aligned by {summary['method']}, in {summary['passes']} passes": _readings(summary),
        "Misalignments about body x, y and z, with one sigma": _turns(summary),
        f"Relative to {relative['reference']}": _turns(relative),
        "Calibration in each sensor's x, y and z, with one sigma": _calibration(summary),
        "Launch shock": _shock(summary["launch_shock"]),
        "Not determined by these data, and left near the prior": map(_undetermined, summary["undetermined"]),
        "Notes": summary["notes"],
    }
    lines = []
    for title, section in sections.items():
        if body := [f"  {line}" for line in section]:
            lines += [title, *body]
    return "\n".join([*lines, "", "# Corrected mounts", mounts_toml(summary), ""])


def _readings(summary: Summary) -> Iterator[str]:
    for name, counts in summary["sensors"].items():
        fates = [fate for fate in ("used", "rejected", "unpaired", "unusable") if counts[fate] or fate == "used"]
        ratio = "" if counts["residual_ratio"] is None else f"; residual ratio {counts['residual_ratio']:.3g}"
        yield f"{name:<12} {counts['readings']:,} readings: {', '.join(f'{counts[f]:,} {f}' for f in fates)}{ratio}"


def _row(label: str, values: Sequence[float], sigmas: Sequence[float], size: float, unit: str) -> str:
    cells = (f"{value / size:>10.2f} +- {sigma / size:<7.2f}" for value, sigma in zip(values, sigmas, strict=True))
    return f"{label:<12} {' '.join(cells)} {unit}"


def _turns(part: Summary) -> Iterator[str]:
    for name, turn in part["misalignments"].items():
        yield _row(name, turn, part["sigmas"][name], _ARCSEC, "arcsec")


def _calibration(summary: Summary) -> Iterator[str]:
    for name, found in summary["calibration"].items():
        unit = (_ARCSEC / 1000, "mdeg/h") if name == summary["gyro"] else (1.0, "in the log's unit")
        yield _row(f"{name} bias", found["bias"], found["bias_sigma"], *unit)
        for i, row in enumerate(found.get("scale", ())):
            yield _row("" if i else f"{name} scale", row, found["scale_sigma"][i], 1e-6, "ppm")


def _shock(shock: Summary | None) -> Iterator[str]:
    if shock is None:
        yield "unknown: no alignment between two sensors was measured"
        return
    best, low, high = (format_angle(shock[key], like=shock["high"] / 10) for key in ("estimate", "low", "high"))
    yield f"{best} about each axis, from {shock['samples']} samples; 95% interval {low} to {high}"


def _undetermined(entry: Summary) -> str:
    if "elements" in entry:
        return f"{entry['what']}: {', '.join(entry['elements'])}"
    axes = " and ".join(f"({', '.join(f'{part:z.2f}' for part in axis)})" for axis in entry["axes"])
    about = "every axis" if len(entry["axes"]) == 3 else f"body {axes}"
    return f"{entry['what']}, about {about}: sigma {format_angle(entry['sigma'])}"
