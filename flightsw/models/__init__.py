"""The flight computer's picture of the world. Ground truth never uses it."""
