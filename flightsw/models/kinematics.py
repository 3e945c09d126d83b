"""An attitude that turns at a steady rate. A `solution` has `time_ns`, `q` and `rate`."""

from flightsw.core.bus import seconds
from flightsw.jit import kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import quaternion, turn
from flightsw.kernels.vector import scale
from flightsw.records import Record


@kernel
def attitude_at(solution: Record, time_ns: int) -> tuple[float, float, float, float]:
    """The solution carried forward or back at its own rate."""
    if time_ns == solution.time_ns:
        return quaternion(solution.q)
    return turn(solution.q, scale(solution.rate, seconds(time_ns - solution.time_ns)))


@kernel
def coast(solution: Record, time_ns: int) -> float:
    """Turn the solution at its own rate up to `time_ns`, but never back. Returns the seconds covered."""
    dt = seconds(time_ns - solution.time_ns)
    if dt <= 0.0:
        return 0.0
    store(solution.q, attitude_at(solution, time_ns))
    solution.time_ns = time_ns
    return dt
