"""Minimum-model-error batch estimation of attitude."""
