"""Which link the user's options ask for. It is quick to import."""

from typing import Final

from ground.data.errors import InputError
from hil.link.address import parse_address

FASTEST: Final = 1e9
"""The greatest `speed`."""


def choose_link(link: str | None, connect: str | None, default: str) -> str:
    """For a `Route`."""
    from flightsw.checks import is_uncompiled

    if link and connect:
        raise InputError("give either --link or --connect, not both")
    if connect is not None:
        parse_address(connect)
    # A debugger needs the flight code in the process that has the terminal.
    return connect or link or ("direct" if is_uncompiled() else default)
