"""One run, in open or closed loop."""
