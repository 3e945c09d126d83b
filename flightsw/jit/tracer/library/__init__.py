"""The traced form of each function of NumPy, SciPy and `math` that can fly."""

from flightsw.jit.tracer.library import algebra, elementwise, iterative, linalg, reductions, scalars, structure

__all__ = ["algebra", "elementwise", "iterative", "linalg", "reductions", "scalars", "structure"]
