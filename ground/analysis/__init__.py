"""Scoring, smoothing and alignment."""
