"""Fault detection and recovery, for any three-axis estimator. `watch` is the task."""
