"""An alignment's summary as text, ending in keys that can be pasted into a scenario."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ground.data.units import format_angle
from ground.report.verdict import verdict_lines

Summary = dict[str, Any]
Row = tuple[str, ...]

_ARCSEC = math.radians(1) / 3600
_PLUS_MINUS = " \u00b1 "
_SMALL = 0.01


def _toml(value: Any, key: str) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_toml(part, key) for part in value)}]"
    return f"{value:.12f}" if key in ("mount", "matrix") else repr(float(f"{value:.9g}"))


def settings_toml(summary: Summary) -> str:
    tables = []
    for name, keys in summary["settings"].items():
        unit = summary["calibration"].get(name, {}).get("unit")
        lines = (f"{key} = {_toml(value, key)}" + f"  # {unit}" * key.startswith("bias") for key, value in keys.items())
        tables.append("\n".join([f"[sensors.{name}]", *lines]))
    return "\n\n".join(tables)


def headline(summary: Summary) -> str:
    return f"{summary['scenario']} aligned by {summary['method']}, in {summary['passes']} passes"


def result_tables(summary: Summary) -> dict[str, list[Row]]:
    """By title. None is empty."""
    relative = summary["relative"]
    # The field's magnitude, which is all that a sensor on its own has to go by, says nothing of a mount.
    alone = summary["method"] == "batch" and sum(counts["used"] > 0 for counts in summary["sensors"].values()) < 2
    tables: dict[str, Iterable[Row]] = {
        "Misalignments about body x, y and z, with one sigma": () if alone else _turns(summary),
        f"Relative to {relative['reference']}": () if alone else _turns(relative),
        "Calibration in each sensor's x, y and z, with one sigma": _calibration(summary),
        "Launch shock": () if alone else zip(_shock(summary["launch_shock"])),
        "Not determined by these data, and left near the prior": zip(map(_undetermined, summary["undetermined"])),
        "Notes": zip(summary["notes"]),
    }
    return {title: rows for title, table in tables.items() if (rows := list(table))}


def _line(row: Row) -> str:
    label, *rest = row
    if len(rest) > 1:
        cells = (cell.partition(_PLUS_MINUS) for cell in rest[:-1])
        rest = [*(f"{value:>10} +- {sigma:<7}" for value, _, sigma in cells), rest[-1]]
    return f"  {label:<12} {' '.join(rest)}".rstrip()


def describe_alignment(summary: Summary) -> str:
    lines = [headline(summary), *map(_line, (*verdict_lines(summary), *reading_lines(summary)))]
    for title, rows in result_tables(summary).items():
        lines += [title, *map(_line, rows)]
    return "\n".join([*lines, "", "# Corrected mounts", settings_toml(summary), ""])


def reading_lines(summary: Summary) -> Iterator[Row]:
    for name, counts in summary["sensors"].items():
        fates = [fate for fate in ("used", "rejected", "unpaired", "unusable") if counts[fate] or fate == "used"]
        ratio = "" if counts["residual_ratio"] is None else f"; residual ratio {counts['residual_ratio']:.3g}"
        yield name, f"{counts['readings']:,} readings: {', '.join(f'{counts[f]:,} {f}' for f in fates)}{ratio}"


def _row(label: str, values: Sequence[float], sigmas: Sequence[float], size: float, unit: str) -> Row:
    decimals = 2 if max(sigmas) >= _SMALL * size or not max(sigmas) or unit == "arcsec" else 4
    pairs = zip(values, sigmas, strict=True)
    return label, *(f"{v / size:z.{decimals}f}{_PLUS_MINUS}{sigma / size:.{decimals}f}" for v, sigma in pairs), unit


def _turns(part: Summary) -> Iterator[Row]:
    for name, turn in part["misalignments"].items():
        yield _row(name, turn, part["sigmas"][name], _ARCSEC, "arcsec")


def _calibration(summary: Summary) -> Iterator[Row]:
    for name, found in summary["calibration"].items():
        if "bias" in found:
            unit = (1.0, found["unit"])
            if name == summary["gyro"]:
                # An arcsecond in a second is a degree in an hour.
                unit = (_ARCSEC, "deg/h") if max(map(abs, found["bias"])) > _ARCSEC else (_ARCSEC / 1000, "mdeg/h")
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
