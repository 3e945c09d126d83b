"""A spinning rigid body and its slit star mapper."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.checks import not_negative, positive, within
from flightsw.records import Array, filled
from flightsw.sensors import StarMapper
from flightsw.task import NANOSECONDS
from ground.errors import InputError
from ground.readings import Channel, Segment, frame_batches, frame_of
from ground.tables import QUATERNION, Table, empty_table, join, length, select, spread, stack, to_nanoseconds
from ground.truth import rigid_spinner

if TYPE_CHECKING:
    from ground.scenario import Scenario

_STEPS_PER_NODE = 16
_NODES_PER_STRETCH = 1024
# Timing noise grows tenfold over this many magnitudes.
_MAGNITUDES_PER_DECADE = 5.02
_BLIND_STRETCHES = 100


@dataclass(frozen=True, kw_only=True)
class Options:
    """The body and its state at the epoch. The run ends at `sightings`, or at the scenario's duration.

    `noise` scales the mapper's timing noise.
    """

    transverse_inertia: float
    axial_inertia: float
    eddy: float = 0.0
    dipole: float = 0.0
    gravity_gradient: bool = False
    field_strength: float
    field_offset: float
    inclination: float
    orbit_rate: float
    phi: float
    psi: float
    theta: float
    tau: float
    xi: float
    momentum: float
    sightings: int | None = None
    noise: float = 1.0

    def __post_init__(self) -> None:
        positive(self, "transverse_inertia", "axial_inertia", "momentum")
        not_negative(self, "noise")
        within(self, "sightings", 1, 100_000_000)
        if abs(math.sin(self.tau)) < math.sin(math.radians(1)):
            raise ValueError(
                "tau puts the spin axis within 1 deg of the coordinate pole, where the angles are singular"
            )

    @property
    def inertia(self) -> Array:
        return np.array([self.transverse_inertia, self.transverse_inertia, self.axial_inertia])


def first_state(options: Options) -> Array:
    body = Rotation.from_euler("ZXZ", [options.phi, options.theta, options.psi])
    attitude = Rotation.from_euler("ZY", [options.xi, options.tau]) * body
    return np.concatenate([attitude.as_quat(), body.inv().apply([0, 0, options.momentum]) / options.inertia])


def body_of(options: Options) -> Array:
    """The constants that `rigid_spinner` takes."""
    names = ("transverse_inertia", "axial_inertia", "eddy", "dipole", "field_strength", "field_offset", "orbit_rate")
    return filled(
        **{name: getattr(options, name) for name in names},
        gravity=3 * options.orbit_rate**2 * options.gravity_gradient,
        cos_inclination=math.cos(options.inclination),
        sin_inclination=math.sin(options.inclination),
        step=rigid_spinner.STEP_ANGLE * options.inertia.min() / options.momentum,
    )


def describe(states: Array, options: Options) -> Table:
    """The rigid body's states in the estimators' terms."""
    attitude = Rotation.from_quat(states[:, :4])
    body_momentum = states[:, 4:] * options.inertia
    x, y, z = attitude.apply(body_momentum).T
    # (tau, xi) and (-tau, xi + pi) are one direction: keep to the side on which the run began.
    side = math.copysign(1.0, math.sin(options.tau))
    tau, xi = side * np.arctan2(np.hypot(x, y), z), np.arctan2(side * y, side * x)
    cone = (Rotation.from_euler("ZY", np.column_stack([xi, tau])).inv() * attitude).as_quat()
    total, difference = np.arctan2(cone[:, 2], cone[:, 3]), np.arctan2(cone[:, 1], cone[:, 0])
    constant = np.ones(len(states))
    return spread(QUATERNION, states[:, :4]) | {
        "phi": _wrapped(total + difference),
        "psi": _wrapped(total - difference),
        "theta": 2 * np.arctan2(np.hypot(cone[:, 0], cone[:, 1]), np.hypot(cone[:, 2], cone[:, 3])),
        "tau": tau,
        "xi": xi,
        "momentum": np.linalg.norm(body_momentum, axis=1),
        "eddy": options.eddy * constant,
        "dipole": options.dipole * constant,
        "inertia_ratio": options.transverse_inertia / options.axial_inertia * constant,
    }


def _wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class World:
    def __init__(self, scenario: "Scenario") -> None:
        assert scenario.truth is not None
        self._options: Options = scenario.truth.options
        self._scenario = scenario
        mappers = {name: s for name, s in scenario.sensors.items() if isinstance(s, StarMapper)}
        if len(mappers) != 1 or len(scenario.sensors) != 1:
            raise InputError("the spinner world has one sensor, of kind star-mapper")
        ((self._name, self._mapper),) = mappers.items()
        if scenario.duration is None and self._options.sightings is None:
            raise InputError("the spinner needs a duration, or truth.sightings, to know when to stop")
        self._slits = np.array([slit.vector for slit in self._mapper.slits])
        self._stars = np.array([star.vector for star in self._mapper.stars]).reshape(-1, 3)
        magnitudes = np.array([star.magnitude for star in self._mapper.stars])
        self._sigmas = self._options.noise * self._mapper.noise * 10 ** ((magnitudes - 1) / _MAGNITUDES_PER_DECADE)
        self._random = np.random.default_rng(scenario.seed)
        self._body = body_of(self._options)
        self._scratch = np.zeros(1, rigid_spinner.SCRATCH)
        self._time, self._state = 0.0, first_state(self._options)
        self._remaining = self._options.sightings or math.inf
        self._blind = 0
        self.frame_count = None if scenario.duration is None else int(scenario.duration / scenario.flight.period) + 1

    def _next_stretch(self) -> Table:
        """Fly on, and return the sightings with the truth at their measured times."""
        times = self._time + self._body["step"][0] * (_STEPS_PER_NODE - 0.5) * np.arange(_NODES_PER_STRETCH + 1)
        states = np.tile(self._state, (len(times), 1))
        rigid_spinner.integrate(self._body, times, states, self._scratch)
        self._time, self._state = times[-1], states[-1]
        found = rigid_spinner.crossings(self._body, times, states, self._slits, self._stars)
        when, state, slit, star = (column[: int(min(self._remaining, len(column)))] for column in found)
        self._remaining -= len(when)
        self._blind = 0 if len(when) else self._blind + 1
        if self._blind > _BLIND_STRETCHES and self._scenario.duration is None:
            raise InputError("no star crosses a slit: check the star mapper's stars and slits against the spin axis")
        if not len(when):
            return empty_table()
        time_ns = np.maximum(to_nanoseconds(when + self._sigmas[star] * self._random.standard_normal(len(when))), 0)
        rigid_spinner.advance_each(self._body, when, time_ns / NANOSECONDS - when, state, self._scratch)
        return {"time_ns": time_ns, "slit": slit, "star": star, **describe(state, self._options)}

    def segments(self) -> Iterator[Segment]:
        period_ns, duration = self._scenario.flight.period_ns, self._scenario.duration
        last = frame_of(round(duration * NANOSECONDS), period_ns) if duration else 2**62 // period_ns
        # Noise can move a sighting back over the end of a segment, so the body flies ahead of it.
        lead = 10 * self._sigmas.max(initial=0.0)
        ahead = empty_table()
        for frames in frame_batches(0, last, self._scenario.link.batch):
            until_ns = frames[-1] * period_ns
            stretches = [ahead]
            while self._remaining and self._time < until_ns / NANOSECONDS + lead:
                stretches.append(self._next_stretch())
            ahead = join(stretches)
            ahead = select(ahead, np.argsort(ahead["time_ns"], kind="stable"))
            due = select(ahead, ahead["time_ns"] <= until_ns)
            ahead = select(ahead, slice(length(due), None))
            finished = not self._remaining and not length(ahead)
            if finished:
                frames = frames[frames <= frame_of(due["time_ns"].max(initial=frames[0] * period_ns), period_ns)]
            channel = Channel(due["time_ns"], stack(due, ("slit", "star")))
            yield Segment(frames, {self._name: channel}, {k: v for k, v in due.items() if k not in ("slit", "star")})
            if finished:
                return

    def findings(self) -> dict[str, Any]:
        return {}
