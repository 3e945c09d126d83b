"""Where the spacecraft is, and what surrounds it: for simulated truth, for uplinks and for batch work."""
