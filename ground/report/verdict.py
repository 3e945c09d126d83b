"""A verdict, in the few lines that a person wants to read."""

import json
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

_MOST_LINES = 6


def verdict_sentence(verdict: Mapping[str, Any]) -> str:
    share = verdict["share_in_doubt"]
    part = "under 1%" if share < 0.01 else f"{share:.0%}"
    meanings = {
        "good": "nothing in the data speaks against this result",
        "caution": f"{part} of the time is in doubt" if share else "no time is in doubt, but see below",
        "bad": "do not trust this estimate",
    }
    return f"{verdict['level']}: {meanings[verdict['level']]}"


def span_text(finding: Mapping[str, Any]) -> str:
    digits = 0 if finding["end"] - finding["start"] >= 10 else 2
    start, end = (f"{finding[key]:,.{digits}f}" for key in ("start", "end"))
    return f"at {start} s" if start == end else f"{start} to {end} s"


def flags_to_try(verdict: Mapping[str, Any]) -> str:
    """Ready to paste into a command line."""
    settings = {key: value for finding in verdict["findings"] for key, value in finding.get("try", {}).items()}
    values = (
        value if isinstance(value, str) else json.dumps(value, separators=(",", ":")) for value in settings.values()
    )
    return " ".join(f"--set {shlex.quote(f'{key}={value}')}" for key, value in zip(settings, values, strict=True))


def verdict_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a text for each line. Of many findings, they show the advice and the longest."""
    if not (verdict := summary.get("verdict")):
        return
    yield "verdict", verdict_sentence(verdict)
    findings = verdict["findings"]
    shown = sorted(findings, key=lambda f: ("try" not in f, f["start"] - f["end"]))[:_MOST_LINES]
    for finding in (finding for finding in findings if finding in shown):
        yield f"  {finding['code']}", f"{span_text(finding)}: {finding['text']}"
    if len(findings) > len(shown):
        yield "", f"and {len(findings) - len(shown):,} more findings, which the report and --json list"
    if flags := flags_to_try(verdict):
        yield "try", flags


def verdict_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {level}" for level, count in counts.items())
