"""Charts as plain SVG. Matplotlib would take longer to import than the demo takes to run."""

from collections.abc import Sequence
from html import escape

import numpy as np

from flightsw.records import Array
from ground.report.axes import Axis

WIDE, NARROW = 1080, 360
_TOP, _RIGHT, _BOTTOM = 26, 18, 38
_ROW = 20


class Chart:
    """Draw in SI units. Each mark takes its look from a class of the style sheet."""

    def __init__(self, title: str, x: Axis, y: Axis, width: int = NARROW, height: int = 200, left: int = 68) -> None:
        self._title, self._x, self._y = title, x, y
        self._width, self._height, self._left = width, height, left
        self._marks: list[str] = []
        self._legend: list[str] = []

    def _across(self, x: Array) -> Array:
        return np.asarray(self._left + self._x.share(x) * (self._width - self._left - _RIGHT))

    def _down(self, y: Array) -> Array:
        return np.asarray(_TOP + (1 - self._y.share(y)) * (self._height - _TOP - _BOTTOM))

    def _points(self, x: Array, y: Array) -> list[str]:
        return [f"{a:.1f} {b:.1f}" for a, b in zip(self._across(x).tolist(), self._down(y).tolist(), strict=True)]

    def _path(self, style: str, pieces: Sequence[str], label: str) -> None:
        if pieces:
            self._marks.append(f'<path class="{style}" d="{"".join(pieces)}"/>')
            self._legend += [f'<tspan class="{style}" dx="12">\u25a0</tspan> {escape(label)}'] * bool(label)

    def line(self, x: Array, y: Array, gap: float, style: str, label: str = "") -> None:
        """Broken wherever points are more than `gap` apart. A point that stands alone is a dot."""
        points = self._points(x, y)
        self._path(f"line {style}", [f"M{' '.join(points[a:b])}h0" for a, b in _stretches(x, gap)], label)

    def dots(self, x: Array, y: Array, style: str, label: str = "") -> None:
        self._path(f"dots {style}", [f"M{point}h0" for point in dict.fromkeys(self._points(x, y))], label)

    def band(self, x: Array, lower: Array, upper: Array, gap: float, label: str = "") -> None:
        above, below = self._points(x, upper), self._points(x, lower)
        self._path("band", [f"M{' '.join(above[a:b] + below[a:b][::-1])}z" for a, b in _stretches(x, gap)], label)

    def svg(self, rows: Sequence[str] = ()) -> str:
        """`rows` name the values 0, 1, 2 and so on of the vertical axis, in place of numbers."""
        left, right, bottom = self._left, self._width - _RIGHT, self._height - _BOTTOM
        grid, labels = [], []
        for value, text in self._x.ticks(5 if self._width < WIDE else 12):
            at = float(self._across(np.array(value)))
            grid.append(f"M{at:.1f} {_TOP}V{bottom}")
            labels.append(_text(at, bottom + 15, text, "middle"))
        for value, text in enumerate(rows) if rows else self._y.ticks(6):
            at = float(self._down(np.array(value)))
            grid.append(f"M{left} {at:.0f}H{right}")
            labels.append(_text(left - 6, at + 4, text, "end"))
        return (
            f'<svg class="{"wide" if self._width == WIDE else "narrow"}" viewBox="0 0 {self._width} {self._height}" '
            f'role="img" aria-label="{escape(self._title)}"><path class="grid" d="{"".join(grid)}"/>'
            f'{"".join(self._marks)}<path class="frame" d="M{left} {_TOP}V{bottom}H{right}"/>{"".join(labels)}'
            f'<text class="title" x="{left}" y="16">{escape(self._title)}</text>'
            f'<text x="{right}" y="16" text-anchor="end">{"".join(self._legend)}</text>'
            f"{_text((left + right) / 2, self._height - 6, self._x.label, 'middle')}"
            f'<g transform="rotate(-90)">{_text(-(_TOP + bottom) / 2, 13, self._y.label, "middle")}</g></svg>'
        )


def rows_chart(title: str, x: Axis, rows: dict[str, Array]) -> str:
    """A named row of dots for each entry."""
    y = Axis(-0.6, len(rows) - 0.4, "")
    left = min(max(16 + 7 * max(map(len, rows)), 68), 320)
    chart = Chart(title, x, y, WIDE, _TOP + _BOTTOM + _ROW * len(rows), left)
    for row, (name, values) in enumerate(reversed(rows.items())):
        chart.dots(values, np.full(len(values), row), "large refused" if name.endswith("rejected") else "large")
    return chart.svg(list(reversed(rows)))


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


def _stretches(x: Array, gap: float) -> list[tuple[int, int]]:
    breaks = (np.flatnonzero(np.diff(x) > gap) + 1).tolist()
    return list(zip([0, *breaks], [*breaks, len(x)], strict=True)) if len(x) else []
