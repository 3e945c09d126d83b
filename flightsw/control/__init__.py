"""Guidance and control laws."""
