"""Many runs that answer one question: compare, tune, timing and Monte Carlo."""
