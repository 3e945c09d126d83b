"""Sensors set against each other. It needs no working filter: with a wrong unit or mount there is none."""

from ground.analysis.crosscheck.advice import Advice, advise, noise_levels

__all__ = ["Advice", "advise", "noise_levels"]
