"""What the Python functions return."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError, unknown
from ground.data.tables import QUATERNION, Table
from ground.report.chart import Chart, to_png, to_svg
from ground.report.comparison import main_error, worst_level

T = TypeVar("T")


class Later(Generic[T]):
    """Made when it is first wanted, or when it is pickled, since what it is made from may not travel."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    @functools.cached_property
    def value(self) -> T:
        return self._make()

    def __getstate__(self) -> dict[str, T]:
        return {"value": self.value}


@dataclass(frozen=True)
class Views:
    """A result as the command prints it, as its report, and as its chief charts."""

    text: str
    html: Later[str]
    charts: Later[list[Chart]]


class Figure:
    """A notebook shows it."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        self._charts = charts

    def save(self, path: str | os.PathLike[str]) -> None:
        """As PNG or SVG, by the ending of its name."""
        if (ending := Path(path).suffix.lower()) not in (".png", ".svg"):
            raise InputError(f"a plot is saved as .png or .svg, not as {path}")
        Path(path).write_bytes(to_png(self._charts) if ending == ".png" else to_svg(self._charts).encode())

    def _repr_png_(self) -> bytes:
        return to_png(self._charts)

    def __repr__(self) -> str:
        return f"<a plot of {', '.join(chart.title for chart in self._charts)}; save it with .save('plot.png')>"


class _Shown:
    """What every result can do. `_tables` are its tables by name, the chief one first."""

    summary: Mapping[str, Any]
    _views: Views | None

    def _tables(self) -> Mapping[str, Mapping[str, Any]]:
        raise NotImplementedError

    def _table(self, name: str | None) -> dict[str, Any]:
        tables = self._tables()
        if name is not None and name not in tables:
            raise unknown("table", name, tables)
        return dict(tables[name or next(iter(tables))])

    def _shown(self) -> Views:
        if self._views is None:
            raise InputError("this result was not made by a run, so it has no report")
        return self._views

    @property
    def verdict(self) -> Mapping[str, Any]:
        """Its `level` is "good", "caution" or "bad". Of many runs it is the worst, with a count of each."""
        if "verdict" in self.summary:
            return dict(self.summary["verdict"])
        return {"level": worst_level(self.summary), **self.summary["verdicts"]}

    def to_pandas(self, table: str | None = None) -> Any:
        """The chief table, or the one of this name, as a pandas DataFrame."""
        try:
            import pandas as pd
        except ModuleNotFoundError as error:
            raise InputError("pandas is not installed: `pip install pandas`, or use to_polars()") from error

        return pd.DataFrame(self._table(table))

    def to_polars(self, table: str | None = None) -> Any:
        """The same as a Polars DataFrame."""
        import polars as pl

        return pl.DataFrame(self._table(table), strict=False)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The chief charts. With a `path` they are saved, as PNG or SVG."""
        figure = Figure(self._shown().charts.value)
        if path is not None:
            figure.save(path)
        return figure

    def report(self) -> str:
        """The text of `report.html`."""
        return self._shown().html.value

    def _repr_html_(self) -> str | None:
        # In a frame, so that its style and the notebook's leave each other alone.
        frame = '<iframe sandbox srcdoc="{}" style="width:100%;height:640px;border:0;background:#fff"></iframe>'
        return frame.format(escape(self.report())) if self._views else None

    def __repr__(self) -> str:
        return self._views.text if self._views else f"<{type(self).__name__}>"


def in_seconds(table: Table) -> Table:
    return {"t": table["time_ns"] / NANOSECONDS} | {name: table[name] for name in table if name != "time_ns"}


def _by_column(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)}


def _rotations(quaternions: Array) -> Any:
    from scipy.spatial.transform import Rotation

    if missing := np.count_nonzero(~np.isfinite(quaternions).all(axis=-1)):
        raise InputError(f"{missing:,} rows have no attitude: choose the others from the columns qx, qy, qz and qw")
    return Rotation.from_quat(quaternions)


@dataclass(frozen=True, repr=False)
class Result(_Shown):
    """`estimates` and `truth` have the columns of the CSV files, and `summary` is `summary.json`.

    `errors` are truth less estimate: `attitude` is the whole angle, `attitude_x` to `_z` are about
    the body axes, and `nees` is the normalised estimation error squared.
    """

    estimates: Mapping[str, Array]
    truth: Mapping[str, Array]
    errors: Mapping[str, Array]
    summary: Mapping[str, Any]
    _views: Views | None = field(default=None, compare=False)

    def _tables(self) -> Mapping[str, Mapping[str, Any]]:
        return {"estimates": self.estimates, "truth": self.truth, "errors": self.errors}

    def rotations(self, table: str = "estimates") -> Any:
        """A SciPy Rotation with one for each row of "estimates" or "truth". It takes body vectors to inertial ones."""
        columns = self._table(table)
        if not columns.keys() >= {*QUATERNION}:
            raise InputError(f"there is no quaternion in this result's {table}")
        return _rotations(np.column_stack([columns[name] for name in QUATERNION]))


@dataclass(frozen=True, repr=False)
class Alignment(_Shown):
    """`residuals` has the columns of `residuals.csv`."""

    residuals: Mapping[str, Array]
    summary: Mapping[str, Any]
    _views: Views | None

    def _tables(self) -> Mapping[str, Mapping[str, Any]]:
        return {"residuals": self.residuals}

    def rotations(self) -> dict[str, Any]:
        """Each sensor's corrected mount, as a SciPy Rotation that takes its vectors to the body's."""
        return {name: _rotations(np.array(mount)) for name, mount in self.summary["mounts"].items()}


@dataclass(frozen=True, repr=False)
class Comparison(_Shown):
    """`results` has the `Result` of each estimator that finished. Its table has a row for every estimator."""

    results: Mapping[str, Result]
    summary: Mapping[str, Any]
    _views: Views | None

    def _tables(self) -> Mapping[str, Mapping[str, Any]]:
        rows = []
        for name, run in self.summary["estimators"].items():
            error, level = main_error(run.get("errors", {})) or {}, run.get("verdict", {}).get("level")
            row = {"estimator": name, "status": run["status"], "verdict": level}
            row |= {"error_rms": error.get("rms"), "error_worst": error.get("worst")}
            row |= {f"{key}_rms": run[key]["rms"] for key in ("pointing", "difference") if run.get(key)}
            row |= {"nees": run.get("nees", {}).get("mean"), "words": run.get("memory", {}).get("used_words")}
            rows.append(row | {"frame_time": run.get("frame_time", {}).get("median"), "failure": run.get("failure")})
        return {"estimators": _by_column(rows)}

    def rotations(self) -> dict[str, Any]:
        """Each estimator's, by name."""
        return {name: result.rotations() for name, result in self.results.items()}


@dataclass(frozen=True, repr=False)
class Campaign(_Shown):
    """`runs` has the rows of `runs.csv`."""

    runs: Sequence[Mapping[str, Any]]
    summary: Mapping[str, Any]
    _views: Views | None

    def _tables(self) -> Mapping[str, Mapping[str, Any]]:
        return {"runs": _by_column(self.runs)}


@dataclass(frozen=True, repr=False)
class Export:
    """`path` is the folder that holds the object file, and `summary` what `--json` prints."""

    path: Path
    summary: Mapping[str, Any]
    _text: str

    def __repr__(self) -> str:
        return f"{self._text}\nResults are in {self.path}"
