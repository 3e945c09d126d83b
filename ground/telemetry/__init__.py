"""Readings and uplinks into packets, and replies into tables."""
