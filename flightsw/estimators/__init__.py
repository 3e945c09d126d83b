"""One estimator to a module. Each has a `RECIPE`, and a line in `flightsw.core.registry`."""
