"""Tasks other than estimators. Each module has a `RECIPE`, and a line in `flightsw.registry`."""
