"""Random faults in the logs of `fault_cases.Flight`, most of them of kinds that a scenario cannot inject."""

import numpy as np
from fault_cases import SUITES, Flight
from helpers import ARCSEC, DEGREE
from scipy.spatial.transform import Rotation

KINDS = {}


def log_uniform(random, least, most):
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def kind(spoil):
    """`spoil(flight, values, rows, size)` gives those rows' new values. `size` is in the readings' unit, or rad."""
    KINDS[spoil.__name__] = spoil


def offset(values, errors):
    if values.shape[1] == 3:
        return values + errors
    values, there = values.copy(), np.isfinite(values).all(axis=1) & values.any(axis=1)
    if there.any():
        turns = Rotation.from_rotvec(np.broadcast_to(errors, (len(values), 3))[there].copy())
        values[there] = (Rotation.from_quat(values[there]) * turns).as_quat()
    return values


@kind
def dropout(flight, values, rows, size):
    return np.nan


@kind
def stuck(flight, values, rows, size):
    return values[rows[0]]


@kind
def step(flight, values, rows, size):
    return offset(values[rows], size * flight.direction())


@kind
def ramp(flight, values, rows, size):
    return offset(values[rows], size * np.linspace(0, 1, len(rows))[:, None] * flight.direction())


@kind
def wave(flight, values, rows, size):
    phase = 2 * np.pi * flight.t[rows, None] / log_uniform(flight.random, 3, 1000)
    return offset(values[rows], size * np.sin(phase) * flight.direction())


@kind
def noisy(flight, values, rows, size):
    return offset(values[rows], flight.noise(size)[rows])


@kind
def outliers(flight, values, rows, size):
    hit = flight.random.random((len(rows), 1)) < log_uniform(flight.random, 0.01, 0.5)
    return offset(values[rows], flight.noise(size)[rows] * hit)


@kind
def late(flight, values, rows, size):
    return values[(rows - round(log_uniform(flight.random, 1, 20))).clip(min=0)]


@kind
def held(flight, values, rows, size):
    return values[rows - rows % round(log_uniform(flight.random, 2, 20))]


@kind
def one_axis(flight, values, rows, size):
    """Dead, frozen, reversed, or with a wrong gain."""
    values, axis, random = values[rows], flight.axis(), flight.random
    column, gain = values[:, axis], 1 + random.choice([-1, 1]) * log_uniform(random, 1e-3, 0.5)
    values[:, axis] = (0 * column, 0 * column + column[0], -column, gain * column)[random.integers(4)]
    return values


@kind
def clipped(flight, values, rows, size):
    limit = np.abs(np.nan_to_num(values[rows])).max() * flight.random.uniform(0.3, 0.98)
    return values[rows].clip(-limit, limit)


@kind
def knocked(flight, values, rows, size):
    turn = log_uniform(flight.random, 10 * ARCSEC, 90 * DEGREE) * flight.direction()
    return offset(values[rows], turn) if values.shape[1] == 4 else values[rows] @ Rotation.from_rotvec(turn).as_matrix()


def spoil_at_random(flight):
    """Any sensor and kind; from 1 to 10,000 sigma; from the start once in ten, and to the end once in five."""
    random, seconds = flight.random, flight.t[-1]
    name, how = str(random.choice(list(SUITES[flight.suite]))), str(random.choice(list(KINDS)))
    table = SUITES[flight.suite][name]
    sigma = table.get("noise", 0) + table.get("noise_deg", 0) * DEGREE + table.get("noise_arcsec", 0) * ARCSEC
    start = 0.0 if random.random() < 0.1 else random.uniform(0, 0.9 * seconds)
    stop = start + log_uniform(random, 1, seconds / 2) if random.random() > 0.2 else np.inf
    rows, sigmas = np.flatnonzero((flight.t >= start) & (flight.t < stop)), log_uniform(random, 1, 1e4)
    flight.readings[name][rows] = KINDS[how](flight, flight.readings[name], rows, sigma * sigmas)
    return {"kind": how, "sensor": name, "start": start, "stop": stop, "sigmas": sigmas}


def write_random_faults(suite, seed, folder):
    """One fault or two. Returns what they are."""
    flight = Flight(suite, np.random.default_rng([seed, *suite.encode()]))
    faults = [spoil_at_random(flight) for _ in range(1 + (flight.random.random() < 0.3))]
    flight.write(folder)
    return faults
