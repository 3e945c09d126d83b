from datetime import UTC, datetime
from pathlib import Path

import click


@click.command("init")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--tle", metavar="FILE", type=click.Path(path_type=Path), help="The orbit, for the field and the Sun.")
@click.option("--epoch", metavar="TIME", help="When the logs' time is 0, if it is no date. In ISO 8601.")
@click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024, if the logs do not show it.")
def command(logs: tuple[Path, ...], tle: Path | None, epoch: str | None, day_first: bool | None) -> None:
    """Look at telemetry, and print a scenario that reads it.

    What was found, guessed and left out goes to standard error.
    """
    from ground.survey.scenario import read_tle, survey

    try:
        start = datetime.fromisoformat(epoch) if epoch else None
    except ValueError as error:
        raise click.UsageError(f"--epoch must be like 2024-02-01T12:00:00Z, not {epoch!r}") from error
    start = start and start.replace(tzinfo=start.tzinfo or UTC).astimezone(UTC)
    draft = survey(logs, read_tle(tle) if tle else None, start, day_first)
    click.echo(draft.text().encode(), nl=False)
    for kind in ("found", "guessed", "left out", "needed"):
        for text in (text for remark, text in draft.remarks if remark == kind):
            click.echo(f"{kind + ':':<10}{''.join(c if c.isprintable() else ' ' for c in text)}", err=True)
