from datetime import UTC, datetime
from pathlib import Path

import click


@click.command("init")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--tle", metavar="FILE", type=click.Path(path_type=Path), help="Take the orbit from this file.")
@click.option("--epoch", metavar="TIME", help="Count the logs' time from this ISO 8601 date, if it has none.")
@click.option("--day-first/--month-first", default=None, help="Read 01/02/2024 this way, if the logs do not show it.")
@click.option(
    "--skip-bad-rows", is_flag=True, expose_value=False, help="Skip rows that cannot be read, as it always does."
)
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
