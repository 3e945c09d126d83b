"""Short cuts for the tests of three-axis estimation."""

import numpy as np
from helpers import DEGREE, angles_between, read_csv, rms

import hil
from ground.scenario import load_scenario

# At the equinox this orbit faces the Sun, which then stays outside the heads of trmm's sensor.
SUNLESS = {"orbit.inclination_deg": 80, "orbit.node_deg": 90}
IN_ECLIPSE = {"orbit.mean_anomaly_deg": 120}


def simulate(name, settings=None, **choices):
    return hil.run(load_scenario(name, settings, **choices))


def error_deg(result):
    return result.summary["errors"]["attitude"]["rms"] / DEGREE


def events(result, name):
    return [(event["t"], event["reason"]) for event in result.summary["events"] if event["event"] == name]


def attitude_sigma(estimates):
    return np.sqrt(sum(estimates[f"sigma_attitude_{axis}"] ** 2 for axis in "xyz"))


def logged_error_deg(name, folder, start, **choices):
    """The RMS error on a folder's log, against every row of its truth from `start` on."""
    estimates = hil.estimate(load_scenario(name, **choices), [folder / "log.csv"]).estimates
    truth = read_csv(folder / "truth.csv")
    truth = {column: values[truth["t"] >= start] for column, values in truth.items()}
    rows = np.searchsorted(estimates["t"], truth["t"] - 1e-6)
    np.testing.assert_allclose(estimates["t"][rows], truth["t"], atol=1e-6)
    return rms(angles_between({column: values[rows] for column, values in estimates.items()}, truth)) / DEGREE
