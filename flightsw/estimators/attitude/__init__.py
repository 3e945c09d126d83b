"""Three-axis estimators."""
