import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, optimise_option, output_options, scenario_argument
from hil.export.targets import FMU, TARGETS

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _differs(path: Path, example: bytes) -> bool:
    return not path.is_file() or path.read_bytes() != example


@click.command("export")
@scenario_argument
@click.option(
    "--target",
    type=click.Choice([*TARGETS, FMU]),
    default="host",
    show_default=True,
    help="Generate code for this processor, or write an FMI 2.0 co-simulation unit.",
)
@optimise_option
@output_options
def command(scenario: "Scenario", target: str, optimise: str, output: Output) -> None:
    """Write an object file, its C headers and examples.

    Without --out they go to export/SCENARIO-TARGET.
    """
    from hil.export.bundle import describe, examples_for, export

    bundle = export(scenario.load, target, optimise)
    name = "".join(filter(str.isprintable, Path(scenario.name).name))
    output = dataclasses.replace(output, path=output.path or Path("export", f"{name}-{target}"))
    # An export is code, not a result: the same scenario's is replaced, whatever has become of its plug-ins.
    folder = output.folder("export", target, scenario.toml(), files=tuple(bundle.files))
    assert folder is not None
    examples = examples_for(scenario.load, target)
    theirs = [name for name in examples if folder.is_users(name)]
    edited = [name for name in theirs if _differs(folder.path / name, examples[name])]
    for name, content in {**bundle.files, **examples, "scenario.toml": scenario.toml().encode()}.items():
        if name not in theirs:
            folder.write(name, content)
    summary = {"scenario": scenario.name, "estimator": scenario.flight.estimator, **bundle.report, "kept": edited}
    folder.write_summary(summary)
    output.show(summary, describe)
