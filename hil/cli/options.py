"""Arguments and flags that several subcommands share."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from hil.export.targets import GOALS
from hil.link.scheduling import LONGEST_SPIN, Pacing
from hil.operations.destination import Destination
from hil.operations.links import choose_link

Command = Callable[..., Any]


def _set_variable(name: str) -> Callable[[click.Context, click.Parameter, bool], None]:
    """A second process inherits these."""
    return lambda context, parameter, wanted: os.environ.update({name: "1"} if wanted else {})


def plugin_options(command: Command) -> Command:
    """--plugin and the debugging flags. The command gets `plugins`."""
    switches = {
        "--no-jit": ("FLIGHTSW_NO_JIT", "Run your own code uncompiled, for pdb and print."),
        "--bounds-check": ("NUMBA_BOUNDSCHECK", "Check every array index in the flight code."),
    }
    for flag, (variable, text) in switches.items():
        command = click.option(flag, is_flag=True, expose_value=False, callback=_set_variable(variable), help=text)(
            command
        )
    return click.option(
        "--plugin",
        "plugins",
        metavar="FILE",
        multiple=True,
        help="Load your own estimators, controllers and tasks from this Python file.",
    )(command)


def scenario_argument(command: Command) -> Command:
    """SCENARIO, --estimator, --set, --seed and `plugin_options`. The command gets the loaded `scenario`."""

    @click.argument("source", metavar="SCENARIO")
    @click.option("--estimator", metavar="NAME", help="Choose the main estimator from the scenario's.")
    @click.option("--set", "settings", metavar="KEY=VALUE", multiple=True, help="Change a key of the scenario.")
    @click.option("--seed", type=int, metavar="N", help="Seed the simulation.")
    @plugin_options
    @functools.wraps(command)
    def with_scenario(source: str, settings: tuple[str, ...], **rest: Any) -> Any:
        from ground.scenario import load_scenario
        from ground.scenario.document import parse_setting
        from ground.scenario.extremes import naming_extremes
        from hil.flying.compile_notice import announce_compilation

        announce_compilation("what this scenario uses")
        choices = {name: rest.pop(name) for name in ("estimator", "seed", "plugins")}
        scenario = load_scenario(source, dict(map(parse_setting, settings)), **choices)
        with naming_extremes(scenario.origin):
            return command(scenario=scenario, **rest)

    return with_scenario


def logs_argument(required: bool = True) -> Callable[[Command], Command]:
    """LOG... and --skip-bad-rows, under `scenario_argument`. The command gets `logs`."""

    def decorate(command: Command) -> Command:
        metavar = "LOG..." if required else "[LOG]..."

        @click.argument("logs", metavar=metavar, nargs=-1, required=required, type=click.Path(path_type=Path))
        @skip_option
        @functools.wraps(command)
        def with_logs(scenario: Any, skip_bad_rows: bool, **rest: Any) -> Any:
            from ground.scenario import vary

            if skip_bad_rows:
                scenario = vary(scenario, {"log.skip_bad_rows": True})
            return command(scenario=scenario, **rest)

        return with_logs

    return decorate


skip_option = click.option("--skip-bad-rows", is_flag=True, help="Skip and count rows of a log that cannot be read.")
watch_option = click.option("--watch", is_flag=True, help="Show a live panel on standard error.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
strict_option = click.option("--strict", is_flag=True, help="Exit with 1 unless the verdict is good.")
"""Goes above `output_options`."""


@dataclass(frozen=True)
class Output(Destination):
    as_json: bool = False

    def show(self, summary: dict[str, Any], describe: Callable[[dict[str, Any]], str]) -> None:
        from hil.recording.outputs import to_json

        if self.as_json:
            click.echo(to_json(summary))
        else:
            click.echo(describe(summary) + (f"\nResults are in {self.path}" if self.path else ""))
        self.check_verdict(summary)


def output_options(command: Command) -> Command:
    """--out, --overwrite and --json. The command gets an `output`."""

    @click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Write the results here.")
    @click.option("--overwrite", is_flag=True, help="Replace other results that flightsw wrote in DIR.")
    @json_option
    @functools.wraps(command)
    def with_output(out: Path | None, overwrite: bool, as_json: bool, strict: bool = False, **rest: Any) -> Any:
        return command(output=Output(out, overwrite, rest["scenario"], strict, as_json=as_json), **rest)

    return with_output


def link_options(default: str) -> Callable[[Command], Command]:
    """--link and --connect. The command gets a `link` for `Route`."""

    def decorate(command: Command) -> Command:
        @click.option(
            "--link",
            type=click.Choice(["udp", "tcp", "direct"]),
            help=f"Reach the flight computer this way. The default is {default}.",
        )
        @click.option("--connect", metavar="URL", help="Use a flight computer that is already serving.")
        @functools.wraps(command)
        def with_link(link: str | None, connect: str | None, **rest: Any) -> Any:
            return command(link=choose_link(link, connect, default), **rest)

        return with_link

    return decorate


resume_option = click.option(
    "--resume", metavar="FILE", type=click.Path(path_type=Path), help="Start from a checkpoint."
)
checkpoint_option = click.option(
    "--checkpoint",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Save the flight computer's memory at the end.",
)


def pacing_options(command: Command) -> Command:
    """--spin, --core and --fifo. The command gets a `pacing`."""

    @click.option(
        "--spin",
        type=click.FloatRange(0, LONGEST_SPIN),
        default=0.0,
        metavar="SECONDS",
        help="Busy-wait this long before a deadline.",
    )
    @click.option("--core", type=click.IntRange(min=0), metavar="N", help="Pin the flight computer to this core.")
    @click.option("--fifo", is_flag=True, help="Ask for SCHED_FIFO for the flight computer.")
    @functools.wraps(command)
    def with_pacing(spin: float, core: int | None, fifo: bool, **rest: Any) -> Any:
        return command(pacing=Pacing(spin, core, fifo), **rest)

    return with_pacing


optimise_option = click.option(
    "--optimise",
    "--optimize",
    type=click.Choice(GOALS),
    default="speed",
    help="Make the target's code quick, or small. The default is speed.",
)
