"""A reason to doubt a stretch of a result, and the verdict that such reasons add up to."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Final

import numpy as np

LEVELS: Final = ("good", "caution", "bad")
# With less than this share of the time outside the spans, none of the result stands.
_LEAST_STANDING: Final = 0.05
_MOST_OF_A_KIND: Final = 300


@dataclass(frozen=True)
class Finding:
    """The estimate is in doubt from `start` to `end` seconds. `settings` are keys and values to try."""

    code: str
    start: float
    end: float
    text: str
    sensor: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def entry(self) -> dict[str, Any]:
        """For the summary. Rounding only ever widens the span."""
        span = {"start": math.floor(self.start * 1000) / 1000, "end": math.ceil(self.end * 1000) / 1000}
        named = {"sensor": self.sensor} if self.sensor else {}
        tried = {"try": dict(self.settings)} if self.settings else {}
        return {"code": self.code, **named, **span, "text": self.text, **tried}


def covered(findings: Iterable[Finding], first: float, last: float) -> float:
    """The share of this time that lies in some span."""
    total, reached, touched = 0.0, first, False
    for start, end in sorted((f.start, min(f.end, last)) for f in findings if f.start <= last and f.end >= first):
        total, reached, touched = total + max(end - max(start, reached), 0), max(reached, end), True
    return total / (last - first) if last > first else float(touched)


def _joined(findings: Sequence[Finding]) -> list[Finding]:
    """Findings of one kind, in order: those that overlap become one, and so do the nearest if there are too many."""
    gaps = np.array([f.start for f in findings[1:]]) - np.maximum.accumulate([f.end for f in findings])[:-1]
    widest = np.argsort(-gaps, kind="stable")[: _MOST_OF_A_KIND - 1]
    cuts = sorted((widest[gaps[widest] > 0] + 1).tolist())
    joined = []
    for first, stop in zip([0, *cuts], [*cuts, len(findings)], strict=True):
        more = f", and {stop - first - 1:,} more like it" if stop - first > 1 else ""
        end = max(finding.end for finding in findings[first:stop])
        joined.append(replace(findings[first], end=end, text=findings[first].text + more))
    return joined


def count_levels(levels: Iterable[str | None]) -> dict[str, int]:
    counts = Counter(levels)
    return {level: counts[level] for level in LEVELS}


def verdict_of(findings: Iterable[Finding], first: float, last: float, blank: float = 0.0) -> dict[str, Any]:
    """The summary's entry, for a result that runs from `first` to `last` seconds. Advice comes first.

    `blank` is how many of those seconds lie in gaps that have no estimate. They count neither way.
    """
    kinds: dict[tuple[Any, ...], list[Finding]] = {}
    for finding in sorted(findings, key=lambda finding: finding.start):
        start, end = (float(min(max(time, first), last)) for time in (finding.start, finding.end))
        kind = (finding.code, finding.sensor, *finding.settings)
        kinds.setdefault(kind, []).append(replace(finding, start=start, end=end))
    kept = sorted((f for kind in kinds.values() for f in _joined(kind)), key=lambda f: (not f.settings, f.start))
    share, empty = covered(kept, first, last), blank / (last - first) if last > first else 0.0
    share = max(share - empty, 0.0) / (1 - empty) if empty < 1 else share
    level = LEVELS[bool(kept) + (share > 1 - _LEAST_STANDING)]
    if level == "bad":
        # The scraps between the spans do not stand either.
        longest = max(kept, key=lambda finding: finding.end - finding.start)
        kept, share = [replace(f, start=first, end=last) if f is longest else f for f in kept], 1.0
    return {"level": level, "share_in_doubt": share, "findings": [finding.entry() for finding in kept]}
