from pathlib import Path
from typing import Any

import click

from ground.data.errors import RunError
from hil.cli.options import Output, checkpoint_option, json_option, plugin_options, resume_option


def _describe(summary: dict[str, Any]) -> str:
    cut = f"; the last {summary['cut_bytes']:,} bytes are part of a frame, cut short" if summary["cut_bytes"] else ""
    how = " bit for bit"
    if not summary["identical"]:
        how = (
            f". Release {summary['release']} recorded them, and {summary['differing_replies']:,} replies differ, "
            f"but the estimates agree within {summary['worst_sigmas']:.2g} sigma"
        )
    return f"{summary['scenario']}: {summary['frames']:,} frames replayed{how}{cut}"


@click.command("replay")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--until", type=click.FloatRange(min=0), metavar="SECONDS", help="Stop at this time.")
@resume_option
@checkpoint_option
@plugin_options
@json_option
def command(
    folder: Path,
    until: float | None,
    resume: Path | None,
    checkpoint: Path | None,
    plugins: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run a recording again, and name the first difference."""
    from hil.flying.compile_notice import announce_compilation
    from hil.recording.checkpoint import check_destination, write_checkpoint
    from hil.recording.replay import recorded_scenario, replay

    announce_compilation("what this recording uses")
    scenario = recorded_scenario(folder, plugins)
    if checkpoint:
        check_destination(checkpoint)
    summary, arena = replay(folder, scenario, resume, until)
    if as_json or not summary["difference"]:
        Output(as_json=as_json).show(summary, _describe)
    if difference := summary["difference"]:
        made = f"release {summary['release']} made the recording, and " if "release" in summary else ""
        raise RunError(f"{made}the replay differs at frame {difference['frame']}: {difference['what']}")
    if checkpoint:
        write_checkpoint(checkpoint, scenario, arena)
