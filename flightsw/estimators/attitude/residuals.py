"""Running statistics of a sensor's residuals, for the covariance constraint.

The constraint asks that the residuals left after correction have the covariance of the sensor's noise.
"""

from flightsw import plugin as p
from flightsw.kernels.linalg import fill, store
from flightsw.kernels.vector import Values, subtract, vector
from flightsw.records import REAL, Array, Record, record

RESIDUALS = p.Packet(
    "residuals",
    0x114,
    "One sensor's residuals after correction, in its own axes and unit, since this packet last came.",
    (
        p.Field("sensor", "u1", doc="position among the scenario's sensors, from 0"),
        p.Field("freedom", "u1", doc="degrees of freedom of one reading"),
        p.Field("readings", "u4"),
        p.Field("average", count=3),
        p.Field("covariance", count=6, doc="about the mean; lower triangle, row by row"),
        p.Field("ratio", doc="mean square over the noise variance, for each degree of freedom; 1 meets the constraint"),
        p.Field("whiteness", doc="correlation of each residual with the one before; 0 if white"),
    ),
)
RESIDUAL_TRACK = record(out=RESIDUALS.layout, last=(REAL, 3), lagged=REAL)

_RESIDUALS_APID = RESIDUALS.apid


@p.kernel
def clear_residuals(track: Record) -> None:
    out = track.out
    out.readings = 0
    out.ratio = track.lagged = 0.0
    fill(out.average, 0.0)
    fill(out.covariance, 0.0)


@p.kernel
def add_residual(track: Record, residual: Values, variance: Array, freedom: int) -> None:
    """Welford's recursion. `residual` and `variance` have an element for each of the sensor's axes."""
    out = track.out
    out.readings += 1
    out.freedom = freedom
    share = 1.0 / max(out.readings, 1)
    offset = subtract(vector(residual), vector(out.average))
    square = lagged = 0.0
    for i in range(3):
        out.average[i] += share * offset[i]
        for j in range(i + 1):
            at = i * (i + 1) // 2 + j
            out.covariance[at] = (1.0 - share) * (out.covariance[at] + share * offset[i] * offset[j])
        weighted = residual[i] / (variance[i] * freedom)
        square += weighted * residual[i]
        lagged += weighted * track.last[i]
    out.ratio += share * (square - out.ratio)
    track.lagged += share * (lagged - track.lagged)
    store(track.last, residual)


@p.entry
def send_residuals(bus: Record, track: Record, sensor: int) -> None:
    """Send the statistics, if there are any, and begin again."""
    out = track.out
    if out.readings > 0:
        out.sensor = sensor
        out.whiteness = track.lagged / out.ratio if out.ratio > 0.0 else 0.0
        p.send(bus, _RESIDUALS_APID, out, bus.time_ns)
    clear_residuals(track)
