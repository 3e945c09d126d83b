"""Simulated worlds. They never call `flightsw.models`: an error shared with the filter would cancel."""
