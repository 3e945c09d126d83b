"""The two ways in which a command ends badly. Their messages are written for the user."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument is at fault."""


class RunError(RuntimeError):
    """The input was sound, but the run could not be finished."""


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest if it looks misspelt."""
    known = list(known)
    nearest = difflib.get_close_matches(name.rpartition(".")[2].lower(), known, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from: {', '.join(known) or '(none)'}"
    return InputError(f"unknown {what} {name!r}; {hint}")
