"""A start for the filter where the first readings are of one vector, which leaves a turn about it open."""

import itertools
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.smoothing.arc import Arc
from ground.analysis.smoothing.kalman.fit import KalmanFit
from ground.analysis.smoothing.kalman.models import LOST_VARIANCE

_TWISTS: Final = 12
_SPINS: Final = (0.0, -0.3, 0.3, -0.7, 0.7)  # in sigma
_DRIFT: Final = 0.1  # rad by the unknown bias, within which a second sensor makes a start needless
_HEAD_SECONDS: Final = 1500.0  # a quarter of a low orbit
_MOST_SAMPLES: Final = 50_000
_MARGIN: Final = 3.0  # on the sigmas of the smoothed start


def _head(arc: Arc, seconds: float) -> Arc:
    count = int(np.searchsorted(arc.time_ns, arc.time_ns[0] + min(seconds, arc.duration) * NANOSECONDS, "right"))
    return arc.head(min(count, _MOST_SAMPLES))


def find_start(fit: KalmanFit) -> None:
    """Filter the arc's head from turns all round the vector. The likeliest, smoothed, gives the problem's `start`."""
    problem = fit.problem
    problem.start[:], problem.start_variance[:] = problem.first, problem.prior
    early = np.unique(_head(fit.arc, _DRIFT / np.sqrt(problem.prior[0])).readings["sensor"])
    if problem.prior[-1] < LOST_VARIANCE or len(early) != 1 or fit.arc.sensors["gives_attitude"][early[0]]:
        return
    arc = _head(fit.arc, _HEAD_SECONDS)
    head = fit.head(len(arc.samples))
    head.filter()
    aligned, reference = Rotation.from_quat(head.track[0, -4:]), arc.readings["reference"][0]
    turns = np.outer(np.arange(_TWISTS) * 2 * np.pi / _TWISTS, reference / np.linalg.norm(reference))
    problem.start_variance[-3:] = LOST_VARIANCE

    # A rigid body's spin about the vector is open too.
    model, along = problem.model[0], aligned.inv().apply(reference / np.linalg.norm(reference))
    spins = np.outer(_SPINS if model["rigid"] else [0], np.sqrt(problem.prior[0]) * model["axes"] @ along)
    problem.start_variance[:3] /= 1 + 3 * model["rigid"]

    def cost(start: tuple[Array, Array]) -> float:
        problem.start[:3], problem.start[-4:] = problem.first[:3] + start[0], start[1]
        return float(np.nan_to_num(head.filter(), nan=np.inf))

    cost(min(itertools.product(spins, (Rotation.from_rotvec(turns) * aligned).as_quat()), key=cost))
    head.smooth()
    if np.isfinite(head.sigmas[0]).all() and not head.unsettled[0]:
        problem.start[:] = head.track[0]
        np.minimum(problem.start_variance, (_MARGIN * head.sigmas[0]) ** 2, out=problem.start_variance)
