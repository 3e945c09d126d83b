"""A smoothing's summary, in the few lines that a person wants to read."""

from collections.abc import Iterator
from typing import Any

_MOST_ARCS = 10


def _lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for arc in summary["arcs"][:_MOST_ARCS]:
        source = {None: "", True: " from the constraint", False: " (no root)"}[arc["has_root"]]
        starts = f" from {arc['starts']} starts" if arc["starts"] > 1 else ""
        yield (
            "arc",
            f"{arc['start']:,g} to {arc['end']:,g} s: weight {arc['weight']:.3g}{source}, "
            f"residual ratio {arc['residual_ratio']:.4g}, {arc['iterations']} iterations{starts}",
        )
    if len(summary["arcs"]) > _MOST_ARCS:
        yield "", f"and {len(summary['arcs']) - _MOST_ARCS:,} more arcs"
    for name, sensor in summary["sensors"].items():
        reasons = "".join(f", {count:,} {reason}" for reason, count in sensor["reasons"].items())
        ratio = f"; residual ratio {sensor['residual_ratio']:.4g}" if sensor["used"] else ""
        yield name, f"{sensor['sent']:,} readings: {sensor['used']:,} used{reasons}{ratio}"
    if gyro := summary.get("gyro_smoother"):
        weights, ratios = (", ".join(f"{value:.3g}" for value in gyro[key]) for key in ("weight", "residual_ratio"))
        yield "gyro noise", f"smoothed with weights {weights}; residual ratios {ratios}"
    for note in summary["notes"]:
        yield "note", note


def describe(summary: dict[str, Any]) -> str:
    headline = f"{summary['scenario']} smoothed at order {summary['order']}: {summary['estimates']:,} estimates"
    return "\n".join([headline, *(f"  {label:<12} {text}" for label, text in _lines(summary))])
