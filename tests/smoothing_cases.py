"""Relatives of the fault cases, of any size, and the smoother as a way to solve them."""

import numpy as np
from fault_cases import CASES, LIMITS_DEG, Flight
from helpers import ARCSEC
from scipy.spatial.transform import Rotation

from ground import load_scenario
from ground.analysis.smoothing.smoother import smooth
from ground.logs.reader import read_logs

RELATIVES = {}


def smoothed(folder, settings):
    scenario = load_scenario(folder / "scenario.toml", settings)
    result = smooth(scenario, read_logs([folder / "log.csv"], scenario).channels)
    return result.estimates | {"t": result.estimates["time_ns"] / 1e9}, result.summary


def write_any(name, seed, folder):
    suite, timing, spoil, expected = (CASES | RELATIVES)[name]
    flight = Flight(suite, np.random.default_rng([seed, *name.encode()]), **timing)
    spoil(flight)
    flight.write(folder)
    return expected


def relative(suite, expect, sensor=None, **timing):
    def register(spoil):
        expected = {"expect": expect, "sensor": sensor, "limit_deg": LIMITS_DEG[suite]}
        RELATIVES[spoil.__name__.replace("_", "-")] = (suite, timing, spoil, expected)

    return register


def size(flight, least, most):
    """Each decade is as likely."""
    return least * (most / least) ** flight.random.random()


def lock(flight, rows, attitudes):
    flight.readings["st"][rows] = (attitudes * Rotation.from_rotvec(flight.noise(10 * ARCSEC)[rows])).as_quat()


def without_sun(flight):
    del flight.readings["sun"], flight.scenario["sensors"]["sun"]


@relative("tracker", "recover", "st")
def false_lock(flight):
    rows = flight.stretch(100)
    lock(flight, rows, flight.body[rows] * Rotation.from_rotvec(size(flight, 5e-4, 2) * flight.direction()))


@relative("tracker", "recover", "st")
def false_first_lock(flight):
    rows = np.arange(round(size(flight, 4, 200)))
    lock(flight, rows, flight.body[rows] * Rotation.from_rotvec(size(flight, 0.2, 2) * flight.direction()))


@relative("tracker", "recover", "st")
def stuck_with_noise(flight):
    rows = flight.stretch(120)
    lock(flight, rows, flight.body[rows[0]])


@relative("tracker", "recover", "gyro")
def any_spike(flight):
    flight.readings["gyro"][flight.stretch(10)[0]] += size(flight, 3e-4, 1e3) * flight.direction()


@relative("tracker", "recover", "gyro")
def any_bias_step(flight):
    flight.readings["gyro"][flight.stretch(10)[0] :] += size(flight, 2e-5, 0.1) * flight.direction()


@relative("tracker", "recover", "gyro")
def any_gyro_gap(flight):
    flight.readings["gyro"][flight.stretch(size(flight, 2, 120))] = np.nan


@relative("tracker", "recover", "st")
def stuck_after_a_bias_step(flight):
    CASES["stuck-tracker"][2](flight)
    flight.readings["gyro"][100:, flight.axis()] += 2e-4


@relative("mems", "recover", "gyro")
def bias_pulse_in_eclipse(flight):
    flight.readings["gyro"][flight.stretch(size(flight, 3, 100))] += size(flight, 5e-3, 1) * flight.direction()


@relative("mems", "recover")
def silence_in_eclipse(flight):
    rows = flight.stretch(size(flight, 5, 300))
    for values in flight.readings.values():
        values[rows] = np.nan


@relative("mems", "recover", "mag")
def stuck_magnetometer(flight):
    rows = flight.stretch(200)
    flight.readings["mag"][rows] = flight.readings["mag"][rows[0]]


@relative("mems", "recover", "mag")
def any_magnet(flight):
    flight.readings["mag"][flight.stretch(120)] += size(flight, 400, 1e6) * flight.direction()


@relative("tracker", "good")
def outliers(flight):
    rows = np.append(0, 100 * np.arange(5) + flight.random.integers(20, 100, 5))
    flight.readings["st"][rows] = Rotation.random(6, rng=flight.random).as_quat()


@relative("mems", "good")
def magnetometer_and_gyro_alone(flight):
    without_sun(flight)


@relative("tracker", "good")
def bias_beyond_its_sigma(flight):
    flight.readings["gyro"] += size(flight, 1e-3, 1e-2) * flight.direction()


@relative("tracker", "good", step=0.25)
def gyro_slower_than_the_tracker(flight):
    rates = flight.readings["gyro"]
    means, rates[:] = rates[1:].reshape(-1, 4, 3).mean(axis=1), np.nan
    rates[4::4] = means
