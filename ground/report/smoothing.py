"""A smoothing's summary, in the few lines that a person wants to read."""

from collections.abc import Iterator
from typing import Any

from flightsw.devices import VectorSensor
from ground.report.verdict import verdict_lines
from ground.scenario import Scenario

_MOST_ARCS = 10


def summary_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for arc in summary["arcs"][:_MOST_ARCS]:
        source = {None: "", True: " from the constraint", False: " (no root)"}[arc["has_root"]]
        starts = f" from {arc['starts']} starts" if arc["starts"] > 1 else ""
        weight = "" if summary["method"] == "kalman" else f"weight {arc['weight']:.3g}{source}, "
        yield (
            "arc",
            f"{arc['start']:,g} to {arc['end']:,g} s: {weight}"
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


def headline(summary: dict[str, Any]) -> str:
    ways = {"kalman": "by the Kalman smoother", "euler": "with Euler's equations"}
    how = ways.get(summary["method"], f"at order {summary['order']}")
    return f"{summary['scenario']} smoothed {how}: {summary['estimates']:,} estimates"


def describe(summary: dict[str, Any]) -> str:
    lines = (*verdict_lines(summary), *summary_lines(summary))
    return "\n".join([headline(summary), *(f"  {label:<12} {text}" for label, text in lines)])


def column_units(scenario: Scenario, summary: dict[str, Any]) -> dict[str, str]:
    model_error = "N m" if summary["method"] == "euler" else "rad/s" if summary["order"] == 1 else "rad/s^2"
    units = {"rate": "rad/s", "bias": "rad/s", "model_error": model_error, "inertia": "kg m^2"}
    for name, sensor in scenario.sensors.items():
        if isinstance(sensor, VectorSensor):
            units[f"{name.replace('-', '_')}_bias"] = "" if sensor.direction else sensor.innovation_unit
    return {f"{name}_{axis}": unit for name, unit in units.items() for axis in "xyz"}
