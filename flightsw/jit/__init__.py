"""The one way to compile code in this project, and the only user of Numba's private API."""

from flightsw.jit.decorators import INTERPRETED, compiled_as, entry, host_function, kernel, primitive, shape, shaped

__all__ = ["INTERPRETED", "compiled_as", "entry", "host_function", "kernel", "primitive", "shape", "shaped"]
