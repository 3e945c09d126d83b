"""Read CSV sensor logs."""

import csv
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ground.errors import InputError
from ground.files import read_text
from ground.readings import Channel, reference_columns, value_columns
from ground.scenario import Scenario
from ground.tables import Table, join, select, stack, to_nanoseconds


@dataclass(frozen=True)
class SensorLog:
    """The readings of each sensor that has any. `findings` go into the summary."""

    channels: dict[str, Channel]
    findings: dict[str, Any] = field(default_factory=dict)


def _read_table(path: Path) -> Table:
    header, *rows = list(csv.reader(io.StringIO(read_text(path)))) or [[]]
    if "t" not in header:
        raise InputError(f"{path} has no column t")
    values = np.empty((len(rows), len(header)))
    for line, row in enumerate(rows):
        try:
            values[line] = [float(cell or "nan") for cell in row]
        except ValueError as error:
            raise InputError(f"{path}, line {line + 2}: {error}") from error
    table = dict(zip(header, values.T, strict=True))
    return {"time_ns": to_nanoseconds(table.pop("t")), **table}


def read_logs(paths: Sequence[str | os.PathLike[str]], scenario: Scenario) -> SensorLog:
    """Merge the files by time."""
    table = join(_read_table(Path(path)) for path in paths)
    table = select(table, np.argsort(table["time_ns"], kind="stable"))
    channels = {}
    for name, sensor in scenario.sensors.items():
        values = stack(table, value_columns(name, sensor))
        references = stack(table, reference_columns(name)) if reference_columns(name)[0] in table else None
        if channel := Channel(table["time_ns"], values, references)[~np.isnan(values).all(axis=1)]:
            channels[name] = channel
    if not channels:
        raise InputError(f"the logs have no readings of the scenario's sensors: {', '.join(scenario.sensors)}")
    return SensorLog(channels)
