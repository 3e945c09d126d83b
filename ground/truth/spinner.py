"""A spinning rigid body and its slit star mapper."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import StarMapper
from flightsw.protocol.packets import NO_STAR
from flightsw.records import Array, filled
from ground.data.errors import InputError
from ground.data.flown_frames import FlownFrames
from ground.data.readings import Channel, Segment, frame_batches, frame_of
from ground.data.rotations import Rotation
from ground.data.tables import QUATERNION, Table, empty_table, join, length, select, spread, stack, to_nanoseconds
from ground.environment.catalogue import Catalogue, behind_earth, catalogue_of
from ground.scenario import Scenario
from ground.scenario.worlds.spinner import Options
from ground.truth import rigid_spinner
from ground.truth.identification import IdentificationScore

_STEPS_PER_NODE = 16
_NODES_PER_STRETCH = 1024
# Timing noise grows tenfold over this many magnitudes.
_MAGNITUDES_PER_DECADE = 5.02
_BLIND_STRETCHES = 100
_WORST_TIMING = 1000.0  # s; the body is flown ten times this far ahead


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
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        self._options: Options = scenario.truth.options
        self._scenario = scenario
        mappers = {name: s for name, s in scenario.sensors.items() if isinstance(s, StarMapper)}
        if len(mappers) != 1 or len(scenario.sensors) != 1:
            raise InputError("the spinner world has one sensor, of kind star-mapper")
        ((self._name, self._mapper),) = mappers.items()
        if scenario.duration is None and not self._options.sightings:
            raise InputError("the spinner needs a duration, or truth.sightings, to know when to stop")
        self._slits = np.array([slit.vector for slit in self._mapper.slits])
        self._stars = catalogue_of(self._mapper, scenario.epoch)
        self._random = np.random.default_rng(scenario.seed)
        (self._faults,) = self._random.spawn(1)
        identifies = any(slot.type == "star-identification" for slot in scenario.load.slots.values())
        self._identification = IdentificationScore() if identifies else None
        self._body = body_of(self._options)
        self._scratch = np.zeros(1, rigid_spinner.SCRATCH)
        self._time, self._state = 0.0, first_state(self._options)
        self._remaining = self._options.sightings or math.inf
        self._blind = 0
        if not self._sigma(self._stars.magnitudes).max(initial=0.0) <= _WORST_TIMING:
            raise InputError(
                f"truth.noise, sensors.{self._name}.noise and the faintest star's magnitude "
                f"give a timing error of over {_WORST_TIMING:g} s"
            )
        self.frame_count = None if scenario.duration is None else int(scenario.duration / scenario.flight.period) + 1

    def _sigma(self, magnitude: Array) -> Array:
        factor: Array = 10 ** ((magnitude - 1) / _MAGNITUDES_PER_DECADE)
        return self._options.noise * self._mapper.noise * factor

    def _swept(self, states: Array) -> Catalogue:
        """The stars that may come into the field of view along these states: a cheap first cut."""
        axes = Rotation.from_quat(states[:, :4]).apply([0, 0, 1])
        wander = np.linalg.norm(axes - axes[0], axis=1).max() + _STEPS_PER_NODE * rigid_spinner.STEP_ANGLE
        return self._stars[
            np.abs(self._stars.directions @ axes[0]) <= math.sin(self._mapper.field_of_view / 2) + wander
        ]

    def _star_pulses(self, times: Array, states: Array) -> Table:
        """The crossings that the mapper reports. `state` is the truth at `from`, and `measured` is in seconds."""
        stars = self._swept(states)
        when, state, slit, row = rigid_spinner.crossings(self._body, times, states, self._slits, stars.directions)
        stars = stars[row]
        measured = when + self._sigma(stars.magnitudes) * self._random.standard_normal(len(when))
        height = rigid_spinner.in_body(state[:, :4], stars.directions)[:, 2]
        seen = np.abs(height) <= math.sin(self._mapper.field_of_view / 2)
        seen &= self._faults.random(len(when)) >= self._options.missed
        if self._mapper.earth_blockage:
            seen &= ~behind_earth(stars.directions, when, self._options)
        return select({"measured": measured, "from": when, "state": state, "slit": slit, "star": stars.numbers}, seen)

    def _false_pulses(self, times: Array, states: Array, true_pulses: int) -> Table:
        share = self._options.false_pulses
        count = self._faults.poisson(true_pulses * share / (1 - share))
        measured = self._faults.uniform(times[0], times[-1], count)
        node = np.searchsorted(times, measured, side="right") - 1
        slit, star = self._faults.integers(len(self._slits), size=count), np.full(count, NO_STAR)
        return {"measured": measured, "from": times[node], "state": states[node], "slit": slit, "star": star}

    def _next_stretch(self) -> Table:
        """Fly on, and return the pulses with the truth at their measured times."""
        times = self._time + self._body["step"][0] * (_STEPS_PER_NODE - 0.5) * np.arange(_NODES_PER_STRETCH + 1)
        states = np.tile(self._state, (len(times), 1))
        rigid_spinner.integrate(self._body, times, states, self._scratch)
        if not np.isfinite(states).all() or not states[:, :4].any(axis=1).all():
            raise InputError(
                "the torques are too strong to simulate: check truth.eddy, dipole, field_strength, field_offset "
                "and orbit_rate against the inertia"
            )
        self._time, self._state = times[-1], states[-1]
        true = self._star_pulses(times, states)
        false = self._false_pulses(times, states, len(true["star"]))
        pulses = {name: np.concatenate([true[name], false[name]]) for name in true}
        order = np.argsort(pulses["measured"], kind="stable")
        pulses = select(pulses, order[: int(min(self._remaining, len(order)))])
        when, state = pulses["from"], pulses["state"]
        self._remaining -= len(when)
        self._blind = 0 if len(when) else self._blind + 1
        if self._blind > _BLIND_STRETCHES and self._scenario.duration is None:
            raise InputError("no star crosses a slit: check the mapper's stars, slits and field_of_view")
        if not len(when):
            return empty_table()
        time_ns = np.maximum(to_nanoseconds(pulses["measured"]), 0)
        rigid_spinner.advance_each(self._body, when, time_ns / NANOSECONDS - when, state, self._scratch)
        return {"time_ns": time_ns, "slit": pulses["slit"], "star": pulses["star"], **describe(state, self._options)}

    def _readings(self, due: Table) -> Channel:
        """The pulses as the mapper reports them, which is not always with a star number."""
        values = stack(due, ("slit", "star")).astype(float)
        until = math.inf if self._options.numbered_until is None else self._options.numbered_until
        unnumbered = (values[:, 1] == NO_STAR) | (due["time_ns"] / NANOSECONDS > until)
        if self._identification and unnumbered.any():
            self._identification.expect(select(due, unnumbered))
        values[unnumbered, 1] = np.nan
        return Channel(due["time_ns"], values)

    def segments(self) -> Iterator[Segment]:
        period_ns, duration = self._scenario.flight.period_ns, self._scenario.duration
        last = frame_of(round(duration * NANOSECONDS), period_ns) if duration else 2**62 // period_ns
        # Noise can move a sighting back over the end of a segment, so the body flies ahead of it.
        lead = 10 * self._sigma(self._stars.magnitudes).max(initial=0.0)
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
            truth = {name: column for name, column in due.items() if name not in ("slit", "star")}
            yield Segment(frames, {self._name: self._readings(due)}, truth)
            if finished:
                return

    def add(self, batch: FlownFrames) -> None:
        if self._identification:
            self._identification.judge(batch.packets["identification"])

    def findings(self) -> dict[str, Any]:
        scored = {"identification": self._identification.summary()} if self._identification else {}
        return {**scored, "notes": list(self._stars.notes)}
