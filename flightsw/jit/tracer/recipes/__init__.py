"""Stand-ins that are written in plain NumPy. The tracer follows them as it does a user's code."""

from flightsw.jit.tracer.recipes import arrays, builtins, matrices, rotation

__all__ = ["arrays", "builtins", "matrices", "rotation"]
