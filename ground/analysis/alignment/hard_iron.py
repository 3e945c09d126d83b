"""A first guess at a magnetometer's bias. Iteration from zero fails once the bias is as large as the field."""

from typing import Final

import numpy as np

from flightsw.records import Array
from ground.analysis.alignment.sightings import Sightings
from ground.analysis.screening.readings import lengths

_MOST_READINGS: Final = 5000
_FEWEST_READINGS: Final = 10
_TRIMMINGS: Final = 3
_TRIMMED: Final = 4.0  # medians of the misses
# A guess is taken if the magnitudes miss by this share of the field without it, and by so much less with it.
_FAR_OFF: Final = 0.1
_BETTER: Final = 0.5


def _centre(readings: Array, sizes: Array) -> Array:
    """|reading|^2 = 2 bias . reading + c + k size^2 is linear in the unknowns, so it needs no start."""
    middle, unit = np.median(readings, axis=0), np.median(sizes)
    near = (readings - middle) / unit
    design, squares = np.column_stack([2 * near, np.ones(len(near)), (sizes / unit) ** 2]), lengths(near) ** 2
    kept = lengths(near) <= _TRIMMED * np.median(lengths(near))
    for _ in range(_TRIMMINGS):
        found = np.linalg.lstsq(design[kept], squares[kept], rcond=1e-6)[0]
        misses = np.abs(squares - design @ found)
        kept = misses <= _TRIMMED * np.median(misses)
    return np.asarray(middle + unit * found[:3])


def first_values(sightings: Sightings) -> Array:
    """The parameters to start from: zero, but for biases that the field's magnitude shows to be large."""
    parameters = sightings.parameters
    values = np.zeros(parameters.size)
    for name, whole in sightings.channels.items():
        some = whole[:: len(whole) // _MOST_READINGS + 1]
        if (name, "bias") in parameters.blocks and some.references is not None and len(some) >= _FEWEST_READINGS:
            sizes = lengths(some.references)
            bias = _centre(some.values, sizes)
            without, with_it = (np.median(np.abs(lengths(some.values - b) / sizes - 1)) for b in (0, bias))
            if without > _FAR_OFF and with_it < _BETTER * without:
                values[parameters.columns(name, "bias")] = bias
    return values
