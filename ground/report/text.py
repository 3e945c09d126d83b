"""A run's summary, in the few lines that a person wants to read."""

from collections.abc import Iterator
from typing import Any

from ground.data.units import format_angle, format_time
from ground.report.verdict import verdict_lines

Summary = dict[str, Any]

_IDENTIFICATION = (
    "{sightings:,} sightings without a number: {correct:,} identified, {wrong:,} wrongly, {ambiguous:,} ambiguous; "
    "{false_accepted:,} of {false_pulses:,} false pulses taken for stars"
)


def summary_lines(summary: Summary) -> Iterator[tuple[str, str]]:
    """A label and a text for each line."""
    yield from _accuracy(summary)
    yield from _control(summary.get("control", {}))
    for name, sensor in summary["sensors"].items():
        yield name, _sensor_line(sensor)
    for name, state in summary.get("calibration", {}).items():
        yield name.replace("_", " "), _calibration_line(state)
    if stars := summary.get("identification"):
        yield "stars", _IDENTIFICATION.format(**stars)
    if counts := summary["event_counts"]:
        yield "events", ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())
    yield "memory", "{used_words:,} of {budget_words:,} words".format(**summary["memory"])
    if summary.get("frame_time", {}).get("worst"):
        yield "frame time", _spread(summary["frame_time"])
    if real_time := summary.get("real_time"):
        yield "lateness", _spread(real_time["lateness"])
        yield (
            "real time",
            ", ".join(f"{real_time[key]:,} {key}" for key in ("missed", "slips", "overruns", "dropped")),
        )
    if any(summary.get("link", {}).values()):
        yield "link", ", ".join(f"{count:,} {name}" for name, count in summary["link"].items())
    for note in summary.get("notes", ()):
        yield "note", note


def headline(summary: Summary) -> str:
    ending = "" if summary["status"] == "complete" else f" ({summary['status']})"
    counts = f"{summary['frames']:,} frames, {summary['estimates']:,} estimates"
    return f"{summary['scenario']} with {summary['estimator']}: {counts}{ending}"


def describe(summary: Summary) -> str:
    lines = (*verdict_lines(summary), *summary_lines(summary))
    return "\n".join([headline(summary), *(f"  {label:<12} {text}" for label, text in lines)])


def _accuracy(summary: Summary) -> Iterator[tuple[str, str]]:
    since = f" from {summary['scored_from']:,g} s" if summary["scored_from"] else ""
    errors = summary["errors"].get("attitude") or summary["errors"].get("angle")
    for label, error in (("error", errors), ("pointing", summary.get("pointing"))):
        if error:
            rms, worst, final = (format_angle(abs(error[key]), error["rms"]) for key in ("rms", "worst", "final"))
            yield label, f"{rms} RMS{since}; worst {worst}, final {final}"
    if summary["estimates"] and not summary["errors"]:
        truthless = "log" in summary or not summary["scored_from"]
        why = "there is no truth" if truthless else f"nothing was scored{since}"
        yield "error", f"unknown: {why}, so judge by the innovations"
    if nees := summary.get("nees"):
        yield "consistency", f"mean NEES {nees['mean']:.3g}, where {nees['states']} is ideal"


def _control(control: Summary) -> Iterator[tuple[str, str]]:
    if "detumble_time" in control:
        time = control["detumble_time"]
        yield "detumbled", "never" if time is None else f"at {time:,.0f} s, after a minute under 1 deg/s"
    if modes := control.get("modes"):
        changes = [f"{mode['mode']} at {mode['t']:,.0f} s ({mode['reason'].replace('_', ' ')})" for mode in modes]
        yield "modes", ", ".join(changes if len(changes) < 7 else [*changes[:3], "...", *changes[-3:]])
    if "peak_momentum" in control:
        failed = "".join(f"; wheel {w['index']} found dead at {w['t']:,.0f} s" for w in control["failed_wheels"])
        yield "momentum", f"up to {control['peak_momentum']:.3g} N m s in a wheel{failed}"


def _sensor_line(sensor: Summary) -> str:
    line = f"{sensor['sent']:,} readings"
    if "used" in sensor:
        line += f": {sensor['used']:,} used, {sensor['rejected']:,} rejected"
    if sensor.get("reasons"):
        line += f" ({', '.join(f'{count:,} {reason}' for reason, count in sensor['reasons'].items())})"
    if "unlit" in sensor:
        line += f", {sensor['unlit']:,} with no Sun to go by"
    if "unjudged" in sensor:
        line += f", {sensor['unjudged']:,} never reached the estimator"
    if "innovation_ratio" in sensor:
        line += f"; innovation ratio {sensor['innovation_ratio']:.3g}"
    return line


def _calibration_line(state: Summary) -> str:
    values, unit = ", ".join(f"{value:.4g}" for value in state["values"]), state["unit"].replace("sensor's unit", "")
    order = " (xx, yy, zz, xy, xz, yz, less the identity)" * state["columns"][0].endswith("_xx")
    return f"{values} {unit}".rstrip() + f"{order}; sigma up to {max(state['sigmas']):.2g}"


def _spread(times: dict[str, float]) -> str:
    return ", ".join(f"{name} {format_time(seconds)}" for name, seconds in times.items())
