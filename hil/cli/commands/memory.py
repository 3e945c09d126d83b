from typing import TYPE_CHECKING, Any

import click

from hil.cli.options import Output, json_option, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _describe(memory: dict[str, Any]) -> str:
    budget, used = memory["budget_words"], memory["used_words"]
    rows = [f"{words:>8,}  {words / budget:>6.1%}  {name}" for name, words in memory["blocks"].items()]
    total = f"{used:>8,}  {used / budget:>6.1%}  of {budget:,} words; {budget - used:,} are free"
    return "\n".join([f"{'words':>8}  {'share':>6}  block", *rows, total])


@click.command("memory")
@scenario_argument
@json_option
def command(scenario: "Scenario", as_json: bool) -> None:
    """Show the flight computer's memory map."""
    blocks = scenario.load.words
    memory: dict[str, Any] = {
        "budget_words": scenario.flight.memory_words,
        "used_words": sum(blocks.values()),
        "blocks": blocks,
    }
    memory["tasks"] = list(scenario.load.tasks)
    Output(as_json=as_json).show(memory, _describe)
