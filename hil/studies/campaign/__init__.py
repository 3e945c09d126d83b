"""Monte Carlo campaigns: many seeds of a scenario, on this host or a cluster."""
