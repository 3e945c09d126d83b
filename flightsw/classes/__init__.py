"""Estimators and controllers written as plain NumPy classes, made into tasks like any other."""
