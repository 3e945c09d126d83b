from pathlib import Path

import click


@click.command("aem")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Print the attitudes in DIR as a CCSDS attitude ephemeris message."""
    from ground.logs.ephemeris import attitude_ephemeris

    click.echo("\n".join(attitude_ephemeris(folder)))
