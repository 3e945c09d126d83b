"""Places in a user's own files, and the form of every message about one."""

import linecache
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ground.data.errors import InputError
from ground.plugins.importing import is_user_file


@dataclass(frozen=True)
class Place:
    file: str
    line: int

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.line).strip()

    def __str__(self) -> str:
        path = Path(self.file).resolve()
        return f"{path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path}:{self.line}"

    def refusal(self, problem: str, remedy: str = "") -> InputError:
        lines = [f"{self}: {problem}", self.text and f"    {self.text}", remedy]
        return InputError("\n".join(filter(None, lines)))


def place_of(function: Callable[..., Any]) -> Place:
    return Place(function.__code__.co_filename, function.__code__.co_firstlineno)


def raised_at(error: BaseException) -> Place | None:
    """The innermost line of the user's own that an exception came through."""
    places = [Place(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append(Place(error.filename, error.lineno or 1))
    return next((place for place in reversed(places) if is_user_file(place.file)), None)
