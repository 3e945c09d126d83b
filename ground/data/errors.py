"""The two ways in which a command ends badly. Their messages are written for the user."""

import difflib
import re
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A file, setting or argument is at fault."""


class RunError(RuntimeError):
    """The input was sound, but the run could not be finished."""


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name of which this one looks a misspelling."""
    by_lower_case = {other.lower(): other for other in known}
    return next((by_lower_case[match] for match in difflib.get_close_matches(name.lower(), by_lower_case, n=1)), None)


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest if it looks misspelt."""
    known = list(known)
    meant = nearest(name.rpartition(".")[2], known)
    hint = f"did you mean {meant!r}?" if meant else f"choose from: {listed(known, 40) or '(none)'}"
    return InputError(f"unknown {what} {quoted(name, 200)}; {hint}")


def quoted(text: str, most: int = 60) -> str:
    """A user's text, fit for one line of a message."""
    text = text.strip()
    return repr(text if len(text) <= most else text[:most] + "...")


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = (name if name.isprintable() and len(name) <= 40 else quoted(name, 40) for name in names[:most])
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2 lines above the header": the plural goes before any "of" or "above"."""
    plural = re.sub(r"(?= of | above )|$", "s", noun, count=1)
    return f"{count:,} {noun if count == 1 else plural}"
