"""Charts as plain SVG, the same bytes every time. A plotting library takes longer to import than the demo to run."""

import copy
import math
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.records import Array
from ground.report.axes import Axis

WIDE, NARROW = 1080, 360
COLOURS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh")
STYLE_SHEET = Path(__file__).with_name("chart.css")
_TOP, _RIGHT, _BOTTOM = 26, 18, 38
_ROW, _LINE = 20, 16
_LETTER, _BOLD_LETTER = 7, 8


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)] + " pale" * (number // len(COLOURS) % 2)


class Chart:
    """Draw in SI units. Each mark takes its look from a class of the style sheet."""

    def __init__(self, title: str, x: Axis, y: Axis, width: int = NARROW, height: int = 200, left: int = 68) -> None:
        self.title, self.x, self.y, self.height = title, x, y, height
        self._width, self._left = width, left
        self._marks: list[str] = []
        self._legend: dict[str, str] = {}

    def _across(self, x: Any) -> Array:
        return np.asarray(self._left + self.x.share(x) * (self._width - self._left - _RIGHT))

    def _down(self, y: Any) -> Array:
        return np.asarray(_TOP + (1 - self.y.share(y)) * (self.height - _TOP - _BOTTOM))

    def _points(self, x: Any, y: Any) -> list[str]:
        pairs = np.column_stack(np.broadcast_arrays(self._across(x), self._down(y)))
        return [f"{a:.1f} {b:.1f}" for a, b in pairs.tolist()]

    def _path(self, style: str, pieces: Iterable[str], label: str) -> None:
        if pieces := [piece for piece in pieces if "nan" not in piece]:
            self._marks.append(f'<path class="{style}" d="{"".join(pieces)}"/>')
            self._legend |= {label: style} if label else {}

    def line(self, x: Array, y: Array, style: str, label: str = "", gap: float = math.inf) -> None:
        """Broken wherever points are more than `gap` apart. A point that stands alone is a dot."""
        points = self._points(x, y)
        self._path(f"line {style}", (f"M{' '.join(points[a:b])}h0" for a, b in _stretches(x, y, gap)), label)

    def dots(self, x: Any, y: Any, style: str, label: str = "") -> None:
        self._path(f"dots {style}", (f"M{point}h0" for point in dict.fromkeys(self._points(x, y))), label)

    def band(self, x: Array, low: Any, high: Array, label: str, gap: float = math.inf, style: str = "band") -> None:
        above, below = self._points(x, high), self._points(x, low)
        self._path(style, (f"M{' '.join(above[a:b] + below[a:b][::-1])}z" for a, b in _stretches(x, high, gap)), label)

    def boxes(self, left: Any, right: Any, bottom: Any, top: Any, style: str, label: str = "") -> None:
        corners = [self._points(x, y) for x, y in ((left, bottom), (left, top), (right, top), (right, bottom))]
        self._path(f"area {style}", (f"M{' '.join(box)}z" for box in zip(*corners, strict=True)), label)

    def shade(self, spans: Sequence[tuple[float, float]]) -> "Chart":
        """Mark stretches of x as in doubt, behind all else. The shortest is still wide enough to see."""
        least, marks = 0.003 * (self.x.high - self.x.low), self._marks
        self._marks = []
        if spans:
            starts, ends = np.array(spans).T
            self.boxes(starts - least / 2, ends + least / 2, self.y.low, self.y.high, "doubt")
        self._marks += marks
        return self

    def rule(self, x: float | None = None, y: float | None = None, label: str = "") -> None:
        """A line across the chart, if the value is on it."""
        across, down = ([at, at] if at is not None else [a.low, a.high] for at, a in ((x, self.x), (y, self.y)))
        if self.x.low <= across[0] <= self.x.high and self.y.low <= down[0] <= self.y.high:
            self.line(np.array(across), np.array(down), "rule", label)

    def _legend_lines(self, beside: bool) -> list[str]:
        """Perhaps beside the title, and then below it."""
        lines, room = [""], self._width - self._left - _LETTER * len(self.title) if beside else 0
        for label, style in self._legend.items():
            if (room := room - _LETTER * (len(label) + 3)) < 0:
                lines, room = [*lines, ""], self._width - self._left - _LETTER * (len(label) + 3)
            lines[-1] += f'<tspan class="key {style}">\u00a0\u00a0\u2022</tspan> {escape(label)}'
        return lines

    @property
    def is_wide(self) -> bool:
        return self._width == WIDE

    def svg(self, place: str = "") -> str:
        return self._svg("wide" if self.is_wide else "narrow", "".join(self._marks), place)

    def phone_svg(self) -> str:
        """A wide chart at a narrow one's width. Its marks are squeezed, and its words are set afresh."""
        twin = copy.copy(self)
        crowded = self._left > NARROW // 3
        twin._width, twin._left = NARROW, _RIGHT if crowded else self._left
        scale = (NARROW - twin._left - _RIGHT) / (WIDE - self._left - _RIGHT)
        squeezed = f'<g transform="matrix({scale:.5f} 0 0 1 {twin._left - scale * self._left:.2f} 0)">'
        return twin._svg("phone", f"{squeezed}{''.join(self._marks)}</g>", names_inside=crowded)

    def _svg(self, kind: str, marks: str, place: str = "", names_inside: bool = False) -> str:
        left, right, bottom = self._left, self._width - _RIGHT, self.height - _BOTTOM
        legend = self._legend_lines(beside=kind != "phone")
        # On a phone the legend takes several lines, and they go above the plot.
        top = -_LINE * (len(legend) - 1) * (kind == "phone")
        grid, labels = [], [_text(right, top + _LINE * (k + 1), line, "end") for k, line in enumerate(legend)]
        for value, text in self.x.ticks(12 if self.is_wide else 5):
            at = float(self._across(value))
            grid.append(f"M{at:.1f} {_TOP}V{bottom}")
            labels.append(_text(at, bottom + 15, text, "middle"))
        for value, text in self.y.ticks(6):
            at = float(self._down(value))
            grid.append(f"M{left} {at:.0f}H{right}")
            x, y, anchor = (left + 4, at - 5, "start") if names_inside else (left - 6, at + 4, "end")
            labels.append(_text(x, y, escape(text), anchor))
        spare = self._width - _BOLD_LETTER * len(self.title)
        title = (
            f'x="{min(left, spare)}"' if spare >= 0 else f'textLength="{self._width}" lengthAdjust="spacingAndGlyphs"'
        )
        return (
            f'<svg class="{kind}" viewBox="0 {top} {self._width} {self.height - top}" '
            f'role="img" aria-label="{escape(self.title)}"{place}><path class="grid" d="{"".join(grid)}"/>'
            f'{marks}<path class="frame" d="M{left} {_TOP}V{bottom}H{right}"/>{"".join(labels)}'
            f'<text class="title" {title} y="{top + _LINE}">{escape(self.title)}</text>'
            f"{_text((left + right) / 2, self.height - 6, escape(self.x.label), 'middle')}"
            f'<g transform="rotate(-90)">{_text(-(_TOP + bottom) / 2, 13, escape(self.y.label), "middle")}</g></svg>'
        )


def rows_chart(title: str, x: Axis, names: Sequence[str]) -> Chart:
    """With a named row for each of the values 0, 1, 2 and so on, from the top."""
    left = min(max(16 + _LETTER * max(map(len, names), default=0), 68), 320)
    y = Axis(len(names) - 0.4, -0.6, "", names=tuple(names))
    return Chart(title, x, y, WIDE, _TOP + _BOTTOM + _ROW * len(names), left)


def to_svg(charts: Iterable[Chart]) -> str:
    """A file of charts, in rows as a page has them."""
    parts, left, top, bottom = [], 0, 0, 0
    for chart in charts:
        width = WIDE if chart.is_wide else NARROW
        if left + width > WIDE:
            left, top = 0, bottom
        parts.append(chart.svg(f' x="{left}" y="{top}" width="{width}" height="{chart.height}"'))
        left, bottom = left + width, max(bottom, top + chart.height)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDE}" height="{bottom}" font-family="Roboto, sans-serif">'
        f'<style>{STYLE_SHEET.read_text()}</style><rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )


def to_png(charts: Iterable[Chart], width: int = WIDE) -> bytes:
    """In a font that comes with the package, since a server may have none."""
    from font_roboto import font_files
    from resvg_py import svg_to_bytes

    fonts = [font_files["Roboto"], font_files["RobotoBold"]]
    return svg_to_bytes(to_svg(charts), width=width, font_files=fonts, skip_system_fonts=True)


def _text(x: float, y: float, markup: str, anchor: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{markup}</text>'


def _stretches(x: Array, y: Array, gap: float) -> list[tuple[int, int]]:
    breaks = (np.flatnonzero((np.diff(x) > gap) | np.isnan(y[1:]) | np.isnan(y[:-1])) + 1).tolist()
    return list(zip([0, *breaks], [*breaks, len(x)], strict=True)) if len(x) else []
