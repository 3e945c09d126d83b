"""What the fits on the ground do to readings before they fit them, and to residuals afterwards."""
