"""Look at telemetry, and write a scenario that reads it."""
