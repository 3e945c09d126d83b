"""Tasks that every kind of estimator relies on. Each has a `RECIPE`, and a line in `flightsw.core.registry`."""
