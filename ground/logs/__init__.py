"""Sensor logs: reading them, flying them and writing them."""
