"""Errors, units, and tables of readings and estimates."""
