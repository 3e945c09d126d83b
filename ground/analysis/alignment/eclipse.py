"""First attitudes for a log in which one vector is often all there is, and the gyro drifts too fast to wait for two."""

from dataclasses import replace
from typing import Final

import numpy as np

from flightsw.devices import AttitudeSensor, VectorSensor
from flightsw.records import Array
from ground.analysis.alignment.sightings import Sightings
from ground.analysis.screening.readings import GyroReadings
from ground.analysis.smoothing.arc import Source, arcs, usable
from ground.analysis.smoothing.kalman.fit import KalmanFit
from ground.analysis.smoothing.kalman.rates import lay_out_rates
from ground.analysis.smoothing.kalman.start import find_start
from ground.analysis.smoothing.kalman.states import States
from ground.scenario.smooth import SmoothSettings

# Nothing is calibrated yet, so all is taken as coarse: a reading to this many rad, and the gyro to this many rad/s^0.5.
_COARSE: Final = 0.1
_COARSE_WALK: Final = 1e-3
_WIDE_BIAS: Final = 0.01  # rad/s
_NO_GAP_NS: Final = 1 << 62


def _coarse(sightings: Sightings, name: str, values: Array) -> Source:
    own, channel = sightings.parameters.sensors[name], sightings.channels[name]
    sensor: AttitudeSensor | VectorSensor = AttitudeSensor(noise=_COARSE, mount=own.mount)
    if not own.gives_attitude:
        sensor = VectorSensor(noise=_COARSE, mount=own.mount, direction=True)
        channel = replace(channel, values=channel.values - sightings.parameters.errors(values, name)[1])
    return Source(name, sensor, usable(channel, sensor))


def smoothed_attitudes(sightings: Sightings, gyro: GyroReadings, values: Array) -> Array:
    """A quaternion for each epoch, from the Kalman smoother, which carries the open turn about the vector along."""
    sources = [_coarse(sightings, name, values) for name in sightings.channels]
    (arc,) = arcs(sources, gyro.channel, _NO_GAP_NS)
    states = States(arc, SmoothSettings(), lay_out_rates(arc, gyro))
    noise, bias_sigma = max(*gyro.sensor.axis_noise, _COARSE_WALK), max(gyro.sensor.bias_sigma, _WIDE_BIAS)
    states.add_gyro(gyro.name, replace(gyro.sensor, noise=noise, bias_sigma=bias_sigma, scale_sigma=0.0))
    states.add_sensors(sources)
    fit = KalmanFit(arc, states.problem())
    find_start(fit)
    fit.filter()
    fit.smooth()
    rows = np.minimum(np.searchsorted(arc.time_ns, sightings.epochs_ns), len(arc.time_ns) - 1)
    return np.ascontiguousarray(fit.track[rows, -4:])
