"""Figures in one style, the same bytes every time, and long series thinned to what a plot can show.

Matplotlib is imported on first use and pyplot never, so nothing needs a display or changes a user's settings.
"""

import io
import math
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from flightsw.records import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's set, which colour-blind readers can tell apart.
COLOURS: Final = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_STYLE: Final[dict[Any, Any]] = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e3e6ea",
    "svg.fonttype": "none",
    "svg.hashsalt": "flightsw",
}


def _styled() -> Any:
    import matplotlib.style

    return matplotlib.style.context(["default", _STYLE])


def new_figure(rows: int = 1, columns: int = 1, *, height: float = 2.4, **subplots: Any) -> tuple["Figure", list[Any]]:
    """A figure and its axes, row by row. `height` is in inches for each row; `subplots` are such as `sharex`."""
    from matplotlib.figure import Figure

    with _styled():
        figure = Figure(figsize=(9.0, height * rows + 0.5), layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False, **subplots).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
    return figure, panels


def plain(text: str) -> str:
    """A user's text for a label, where Matplotlib would take a dollar sign for mathematics."""
    return text.replace("$", r"\$")


def to_svg(figure: "Figure") -> str:
    """An `<svg>` element: a whole file, and also fit to go inside a page."""
    text = _save(figure, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))).decode()
    return text[text.index("<svg") :]


def to_png(figure: "Figure", dpi: int = 120) -> bytes:
    return _save(figure, format="png", dpi=dpi, metadata={"Software": None})


def _save(figure: "Figure", **options: Any) -> bytes:
    content = io.BytesIO()
    with _styled():
        figure.savefig(content, **options)
    return content.getvalue()


class Decimator:
    """A series of any length in fixed memory: its ends, and its least and greatest in up to `bins` steps of x.

    Points that are not finite are left out. A series of up to twice `bins` points is kept whole.
    """

    def __init__(self, bins: int = 800) -> None:
        self._bins = bins
        self._x, self._y = np.zeros(0), np.zeros(0)
        self.step = 0.0
        """The width of a bin; 0 while every point is kept."""

    def add(self, x: Array, y: Array) -> None:
        finite = np.isfinite(x) & np.isfinite(y)
        self._x, self._y = np.append(self._x, x[finite]), np.append(self._y, y[finite])
        if len(self._x) > 8 * self._bins:
            self._thin()

    def series(self) -> tuple[Array, Array]:
        """x, ascending, and y."""
        if self.step or len(self._x) > 2 * self._bins:
            self._thin()
        order = np.argsort(self._x, kind="stable")
        return self._x[order], self._y[order]

    def _thin(self) -> None:
        order = np.argsort(self._x, kind="stable")
        x, y = self._x[order], self._y[order]
        # Steps are powers of two, so each bin is a union of earlier ones and no extreme is ever lost.
        self.step = 2.0 ** math.ceil(math.log2(float(x[-1] - x[0]) / self._bins or 1e-100))
        starts = np.flatnonzero(np.diff(np.floor(x / self.step), prepend=-np.inf))
        kept = np.zeros(len(x), bool)
        kept[[0, -1]] = True
        for extreme in (np.minimum, np.maximum):
            places = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), np.diff(starts, append=len(x))))
            kept[places[np.searchsorted(places, starts)]] = True
        self._x, self._y = x[kept], y[kept]
