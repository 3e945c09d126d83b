"""Write readings as a sensor log that `estimate` accepts."""

from collections.abc import Mapping, Sequence

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Sensor
from ground.data.readings import Channel
from ground.data.tables import Table, csv_header, csv_rows, empty_table, spread
from ground.scenario.faults import Fault

_POSITION = ("position_x", "position_y", "position_z")


class LogWriter:
    """The first piece fixes the columns: a sensor gets reference columns if its channel has references.

    The faults that went into the readings are named by empty columns at the end.
    """

    def __init__(
        self, sensors: Mapping[str, Sensor], faults: Sequence[Fault] = (), with_positions: bool = False
    ) -> None:
        self._positions = _POSITION if with_positions and "position" not in sensors else ()
        self._sensors, self._marks = sensors, dict.fromkeys(fault.mark for fault in faults if fault.sensor)
        self.columns: list[str] = []
        self.integers = [column for name, s in sensors.items() if s.discrete for column in s.columns(name)]

    def text(self, channels: Mapping[str, Channel], truth: Table | None = None) -> bytes:
        """As CSV, with the header before the first piece."""
        first, rows = not self.columns, self.rows(channels, truth)
        return csv_header(self.columns) * first + csv_rows(rows, self.columns, self.integers)

    def rows(self, channels: Mapping[str, Channel], truth: Table | None = None) -> Table:
        """`truth` has the positions, of which about one a second is written."""
        if not self.columns:
            for name, sensor in self._sensors.items():
                self.columns += sensor.columns(name)
                if name in channels and channels[name].references is not None:
                    self.columns += sensor.reference_columns(name)
            self.columns += [*self._positions, *self._marks]
        if not any(channels.values()):
            return empty_table()
        # A row is a time and a rank, because one sensor may have several readings at one time.
        times, time_of = np.unique(np.concatenate([c.time_ns for c in channels.values()]), return_inverse=True)
        ranks = np.concatenate([_ranks(c.time_ns) for c in channels.values()])
        heights = np.ones(len(times), np.int64)
        np.maximum.at(heights, time_of, ranks + 1)
        time_ns, row_of = np.repeat(times, heights), (np.cumsum(heights) - heights)[time_of] + ranks
        table = {"time_ns": time_ns}
        places = np.split(row_of, np.cumsum([len(c) for c in channels.values()]))
        for (name, channel), place in zip(channels.items(), places, strict=False):
            columns = spread(self._sensors[name].columns(name), channel.values)
            if channel.references is not None:
                columns |= spread(self._sensors[name].reference_columns(name), channel.references)
            for column, values in columns.items():
                table[column] = np.full(len(time_ns), np.nan)
                table[column][place] = values
        if self._positions and truth:
            whole = np.isin(time_ns, truth["time_ns"]) & (np.diff(time_ns // NANOSECONDS, prepend=-1) != 0)
            at = np.searchsorted(truth["time_ns"], time_ns).clip(max=len(truth["time_ns"]) - 1)
            table |= {column: np.where(whole, truth[column][at], np.nan) for column in self._positions}
        return table


def _ranks(times: np.ndarray) -> np.ndarray:
    if (times[1:] > times[:-1]).all():
        return np.zeros(len(times), np.int64)
    order = np.argsort(times, kind="stable")
    ranks = np.empty(len(times), np.int64)
    ranks[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
    return ranks
