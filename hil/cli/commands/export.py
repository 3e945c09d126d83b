import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, output_options, scenario_argument
from hil.export.targets import TARGETS

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("export")
@scenario_argument
@click.option("--target", type=click.Choice(list(TARGETS)), default="host", show_default=True, help="The processor.")
@output_options
def command(scenario: "Scenario", target: str, output: Output) -> None:
    """Write an object file, its C header and an example program.

    Without --out they go to export/SCENARIO-TARGET.
    """
    from hil.export.bundle import FILES, describe, export

    output = dataclasses.replace(output, path=output.path or Path("export", f"{Path(scenario.name).name}-{target}"))
    folder = output.folder("export", target, scenario.toml(), *map(Path, scenario.plugins.paths), files=FILES)
    assert folder is not None
    bundle = export(scenario.load, target)
    summary = {"scenario": scenario.name, "estimator": scenario.flight.estimator, **bundle.report}
    for name, content in {**bundle.files, "scenario.toml": scenario.toml()}.items():
        folder.write(name, content)
    folder.write_summary(summary)
    output.show(summary, describe)
