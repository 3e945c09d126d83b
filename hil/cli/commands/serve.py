import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ground.data.errors import RunError
from hil.cli.options import pacing_options, resume_option, scenario_argument, watch_option

if TYPE_CHECKING:
    from ground.scenario import Scenario
    from hil.link.scheduling import Pacing


@click.command("serve")
@scenario_argument
@click.option(
    "--listen", metavar="URL", required=True, help="Listen at udp://HOST:PORT, tcp://HOST:PORT or serial://DEVICE."
)
@click.option(
    "--allow", metavar="HOST", multiple=True, help="Let this host connect. Listening beyond loopback needs it."
)
@click.option("--once", is_flag=True, help="Exit after the first peer, in place of listening again.")
@pacing_options
@watch_option
@resume_option
def command(
    scenario: "Scenario",
    listen: str,
    allow: tuple[str, ...],
    once: bool,
    watch: bool,
    pacing: "Pacing",
    resume: Path | None,
) -> None:
    """Run the flight computer alone, for a simulator or a bench to drive."""
    from hil.flying.watch import Watch
    from hil.link.address import parse_address
    from hil.link.flight_end import Server
    from hil.link.scheduling import apply_pacing
    from hil.recording.checkpoint import read_checkpoint

    address, image = parse_address(listen), read_checkpoint(resume, scenario).arena if resume else None
    with contextlib.ExitStack() as stack:
        # Before the pacing, or the panel's process would inherit the flight computer's core and priority.
        panel = stack.enter_context(contextlib.closing(Watch(scenario))) if watch else None
        say = panel.say if panel else lambda line: click.echo(line, err=True)
        tap = panel.path if panel else None
        server = Server(
            scenario.load, address, scenario.link.timeout, say, allow, image=image, spin=pacing.spin, tap=tap
        )
        stack.callback(server.close)
        apply_pacing(pacing, say)
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        click.echo(f"listening on {server.address}")
        while True:
            try:
                server.serve_one()
            except RunError as error:
                if once:
                    raise
                say(f"{error}; listening again")
            if once:
                return
