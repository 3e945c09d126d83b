"""Estimators for one axis under a structured disturbance."""
