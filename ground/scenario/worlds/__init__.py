"""The `[truth]` table of each simulated world. `ground.truth.NAME` has its `World(scenario)`."""

from typing import Final

from ground.scenario.worlds import orbit, pointing, rigid, slews, spinner

WORLDS: Final[dict[str, type]] = {
    "spinner": spinner.Options,
    "orbit": orbit.Options,
    "rigid": rigid.Options,
    "pointing": pointing.Options,
    "slews": slews.Options,
}
