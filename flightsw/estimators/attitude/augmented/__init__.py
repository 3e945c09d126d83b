"""The square-root MEKF with further states: sensors' calibrations, the albedo, and the inertia of a tumbling body.

`mekf` becomes this filter when the scenario asks for any of them, or has photodiodes.
"""
