"""What flies: fixed-size, allocation-free, compiled code, and the computer that runs it."""

from flightsw.computer import FlightComputer

__all__ = ["FlightComputer"]
