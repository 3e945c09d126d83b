"""What either estimator makes of one arc."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from flightsw.records import Array
from flightsw.services.three_axis import BIAS_FIELD, RATE_FIELD
from ground.analysis.screening.traces import ResidualTraces
from ground.analysis.smoothing.arc import PHOTODIODE_FREEDOM, Arc, Source
from ground.analysis.verdict import Finding
from ground.data.tables import QUATERNION, Table, spread

MODEL_ERROR: Final = ("model_error_x", "model_error_y", "model_error_z")


@dataclass(frozen=True)
class Solved:
    """`tallies` has a row for each device: its readings, those used, those left out for a fault, and the used
    ones' chi-square and degrees of freedom.
    """

    table: Table
    summary: dict[str, Any]
    tallies: Array
    findings: list[Finding]


def tally(arc: Arc, squares: Array, used: Array, faulty: Array) -> Array:
    device, count = arc.readings["sensor"], len(arc.sensors)
    weights = (None, used, faulty, np.where(used, squares, 0), used * arc.freedom)
    return np.column_stack([np.bincount(device, each, count) for each in weights])


def trace_residuals(traces: ResidualTraces, arc: Arc, sources: Sequence[Source], residuals: Array, used: Array) -> None:
    for index, source in enumerate(sources):
        rows = np.flatnonzero(arc.readings["sensor"] == index)
        axes = 1 if arc.sensors["freedom"][index] == PHOTODIODE_FREEDOM else 3
        time_ns = arc.time_ns[np.searchsorted(arc.samples["stop"], rows, "right")]
        traces.add(source.label, time_ns, residuals[rows, :axes], used[rows])


def track_table(arc: Arc, q: Array, rates: Array, bias: Array | None, model_error: Array) -> Table:
    """From the mean `rates` and the `model_error` of each interval. A row is valid at its own time."""
    dt = arc.samples["dt"][:-1, None]
    between = (rates[:-1] * dt[1:] + rates[1:] * dt[:-1]) / (dt[:-1] + dt[1:])
    table = {"time_ns": arc.time_ns, **spread(QUATERNION, q)}
    table |= spread(RATE_FIELD.columns, np.vstack([rates[0], between, rates[-1]]))
    if bias is not None:
        table |= spread(BIAS_FIELD.columns, bias)
    return table | spread(MODEL_ERROR, np.vstack([model_error, np.zeros(3)]))
