"""Scenario files: reading, validating, and the flight load that they describe."""

from ground.scenario.document import built_in_names, built_in_text
from ground.scenario.loader import load_scenario, scenario_from, vary
from ground.scenario.schema import Scenario

__all__ = ["Scenario", "built_in_names", "built_in_text", "load_scenario", "scenario_from", "vary"]
