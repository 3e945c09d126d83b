"""Sensor alignment and calibration from logs, on the ground."""
