"""The estimators' telemetry as one table, and its errors against the truth."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.core.load import Load
from flightsw.protocol.definition import Packet
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS
from ground.data.rotations import Rotation
from ground.data.tables import QUATERNION, Table, column_or_nan, empty_table, join, length, select, spread

_CIRCULAR = frozenset({"phi", "psi", "xi"})


@dataclass(frozen=True)
class Estimated:
    """Rows of `estimates.csv`, with the truth and errors at those times for which there is a truth.

    `errors` are truth less estimate, with `attitude_x` to `_z` in body axes, their length
    `attitude`, and, where there is a covariance, `nees` over `nees_states` states.
    """

    estimates: Table
    truth: Table
    errors: Table


def telemetry_table(packet: Packet, rows: Array) -> Table:
    """A task's telemetry, a column for each number, without the covariance."""
    table = {"time_ns": rows["time_ns"].astype(np.int64)}
    for field in packet.fields:
        if field.name != "covariance":
            table |= spread(field.columns, rows[field.name].astype(float, order="F"))
    return table


def attitude_errors(estimate: Array, truth: Array) -> Array:
    """The rotation vectors (n, 3), in body axes, that take estimated quaternions (n, 4) to true ones."""
    return (Rotation(*np.transpose(estimate)).inv() * Rotation(*np.transpose(truth))).as_rotvec()


def _less_products(value: Array, first: Sequence[Array], second: Sequence[Array]) -> Array:
    left = value.copy()
    for a, b in zip(first, second, strict=False):
        left -= a * b
    return left


def _normalised_squares(errors: Sequence[Array], packed: Array, chosen: Sequence[int]) -> Array:
    """e' P^-1 e for each row, over the chosen states of packed covariances; NaN where P is not positive.

    NumPy's own Cholesky factorisation would raise for all the rows if one failed.
    """
    root: list[list[Array]] = []
    whitened: list[Array] = []
    with np.errstate(all="ignore"):
        for error, state in zip(errors, chosen, strict=True):
            row: list[Array] = []
            root.append(row)
            for earlier, other in zip(root, chosen, strict=False):
                left = _less_products(packed[:, state * (state + 1) // 2 + other], row, earlier)
                row.append(np.sqrt(np.where(left > 0, left, np.nan)) if other == state else left / earlier[-1])
            whitened.append(_less_products(error, row, whitened) / row[-1])
        return np.asarray(np.square(whitened).sum(axis=0))


def state_errors(estimates: Table, truth: Table) -> Table:
    """Errors in every column that the two share. Their rows must be at the same times."""
    errors = {"time_ns": estimates["time_ns"]}
    if "qw" in estimates and "qw" in truth:
        vectors = attitude_errors(*(np.array([table[name] for name in QUATERNION]).T for table in (estimates, truth)))
        x, y, z = vectors.T
        errors |= {"attitude": np.sqrt(x * x + y * y + z * z), **spread(ATTITUDE_ERRORS, vectors)}
    for name in estimates:
        if name in truth and name not in (*QUATERNION, "time_ns"):
            difference = truth[name] - estimates[name]
            errors[name] = (difference + np.pi) % (2 * np.pi) - np.pi if name in _CIRCULAR else difference
    return errors


def _consistency(errors: Table, states: Sequence[str], packed: Array) -> Table:
    chosen = [i for i, name in enumerate(states) if name in errors]
    if not chosen:
        return {}
    nees = _normalised_squares([errors[states[i]] for i in chosen], packed, chosen)
    return {"nees": nees, "nees_states": np.full(len(nees), float(len(chosen)))}


def _is_increasing(times: Array) -> bool:
    return bool((times[1:] > times[:-1]).all())


def _matched(ours: Array, theirs: Array) -> tuple[Any, Any]:
    """The rows of each at which their times are the same. Nearly always those are one stretch, which needs no copy."""
    first = int(np.searchsorted(theirs, ours[0])) if len(ours) else 0
    stretch = slice(first, first + len(ours))
    if np.array_equal(theirs[stretch], ours) and _is_increasing(ours):
        return slice(None), stretch
    return np.intersect1d(ours, theirs, return_indices=True)[1:]


class EstimateReader:
    """Reads a run's telemetry, a piece at a time. The main estimator's columns come first."""

    def __init__(self, load: Load) -> None:
        names = sorted(load.telemetry, key=lambda name: name != load.flight.estimator)
        self._estimators = [(load.telemetry[n], load.tasks[n].errors) for n in names if load.tasks[n].estimates]
        self._latest_ns = np.iinfo(np.int64).min
        self._truth = empty_table()
        # A fallback's own columns are left out, or they would be empty in every run that goes well.
        chosen = [load.telemetry.get(name) for name in (load.flight.estimator, *load.flight.standby)]
        blanks = (self._read_one(p, states, np.zeros(0, p.wire)) for p, states in self._estimators if p in chosen)
        names = [name for name in join(blank.estimates for blank in blanks) if name != "time_ns"]
        self.columns = sorted(names, key=lambda name: name.startswith("sigma_"))

    def read(self, packets: Mapping[str, Array], truth: Table) -> Estimated:
        """`truth` is kept until the estimates catch up with it."""
        self._truth = join([self._truth, truth])
        parts = [self._read_one(p, states, packets[p.name]) for p, states in self._estimators if len(packets[p.name])]
        rows = self._in_order(part.estimates for part in parts)
        estimates = {name: column_or_nan(rows, name) for name in ("time_ns", *self.columns)}
        matched, errors = self._in_order(part.truth for part in parts), self._in_order(part.errors for part in parts)
        if length(estimates):
            self._latest_ns = int(estimates["time_ns"][-1])
        # Estimates lag by a ring's worth at most, so older truth is no use even if none ever comes.
        waiting = select(self._truth, self._truth["time_ns"] > self._latest_ns)
        self._truth = select(waiting, slice(-(length(truth) + 100_000), None))
        return Estimated(estimates, matched, errors)

    def _read_one(self, packet: Packet, states: Sequence[str], rows: Array) -> Estimated:
        table = telemetry_table(packet, rows)
        packed = np.array(rows["covariance"], float, order="F", ndmin=1) if states else np.zeros(0)
        packed = packed.reshape(len(rows), len(states) * (len(states) + 1) // 2)
        with np.errstate(invalid="ignore"):
            table |= {f"sigma_{name}": np.sqrt(packed[:, i * (i + 3) // 2]) for i, name in enumerate(states)}
        ours, theirs = _matched(table["time_ns"], self._truth["time_ns"])
        if not length(truth := select(self._truth, theirs)):
            return Estimated(table, empty_table(), empty_table())
        errors = state_errors(select(table, ours), truth)
        return Estimated(table, truth, errors | _consistency(errors, states, packed[ours]))

    def _in_order(self, parts: Iterable[Table]) -> Table:
        """The rows after the latest estimate, in time order, with the last of any that share a time."""
        filled = [part for part in parts if length(part)]
        table = filled[0] if len(filled) == 1 else join(filled)
        if _is_increasing(np.append(self._latest_ns, table["time_ns"])):
            return table
        order = np.argsort(table["time_ns"], kind="stable")
        times = table["time_ns"][order]
        last = np.append(times[1:] > times[:-1], True)[: len(times)]
        return select(table, order[last & (times > self._latest_ns)])
