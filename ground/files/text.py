"""The one place where a user's text file is opened and decoded."""

import codecs
import contextlib
import io
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final, Self, TextIO

from ground.data.errors import InputError

MAX_LINE: Final = 100_000
MAX_TEXT: Final = 10_000_000
MAX_BYTES: Final = 4_000_000_000

_FIRST_BLOCKS, _BLOCK = (2**16, 2**18, 2**20), 2**21
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive: save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_CODE_PAGE = "flightsw-windows-1252"
# Western words have the odd accent. Words that are mostly such bytes are in one of many other code pages.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|([^\x00-\x7f]\S?){4}")
_UNDECODED = re.compile(r"[\udc80-\udcff]")


class NotATable(InputError):
    """The file is something else, which in a folder is no fault."""


@dataclass(frozen=True)
class Stream:
    """Bytes that are no file of their own, under a name for messages."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[Any]]
    first_line: int = 1

    def __str__(self) -> str:
        return self.name


def _from_code_page(error: UnicodeError) -> tuple[str, int]:
    """Keys and numbers are ASCII in every code page, so a wrong guess can only garble free text."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CODE_PAGE, _from_code_page)


def _encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for zeros, letters, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 20:
            return encoding
    return None if len(_CONTROL.findall(start)) > 1 + len(start) / 25 else "utf-8-sig"


def decoded(start: bytes) -> str:
    """A file's first bytes as text; empty if they are none."""
    encoding = _encoding(start[:512])
    return start.decode(encoding, "replace") if encoding else ""


@contextlib.contextmanager
def _opened(path: Path | Stream, other_bytes: str) -> Iterator[TextIO]:
    try:
        if isinstance(path, Path) and path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is too large: the limit is {MAX_BYTES:,} bytes")
        with path.open("rb", 0) if isinstance(path, Path) else path.open() as raw:
            file = io.BufferedReader(raw)
            start = file.peek(512)[:512]
            for signature, what in _NOT_TEXT.items():
                if start.startswith(signature):
                    raise InputError(f"{path} is {what}")
            if not (encoding := _encoding(start)):
                raise NotATable(f"{path} is not a text file")
            with io.TextIOWrapper(file, encoding, other_bytes if encoding == "utf-8-sig" else "strict") as text:
                yield text
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} begins as {error.encoding} text, but is damaged: {error.reason}") from error


def read_text(path: Path) -> str:
    """A small file, whole, with every line ending as a newline. Outside `#` comments, its code page must be clear."""
    with _opened(path, "surrogateescape") as file:
        text = file.read(MAX_TEXT + 1)
    if len(text) > MAX_TEXT:
        raise InputError(f"{path} is too long: the limit is {MAX_TEXT:,} characters")
    if _UNDECODED.search(text):
        for number, line in enumerate(text.split("\n"), 1):
            if _UNDECODED.search(line) and _NOT_WESTERN.search(line.partition("#")[0]):
                raise InputError(
                    f"{path}, line {number}: the text is in a code page that it does not name: save it as UTF-8"
                )
        text = text.encode(errors="surrogateescape").decode(errors=_CODE_PAGE)
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _blocks(path: Path | Stream) -> Iterator[str]:
    """Whole lines. A file of the first few blocks is read sooner than Polars is imported."""
    with _opened(path, _CODE_PAGE) as file:
        for size in itertools.chain(_FIRST_BLOCKS, itertools.repeat(_BLOCK)):
            if not (text := file.read(size)):
                return
            yield text if text.endswith("\n") else text + file.readline(MAX_LINE + 2)


class Lines:
    """A large file: each line with its number, or else a block of lines at a time."""

    def __init__(self, path: Path | Stream) -> None:
        self._path, self._blocks = path, _blocks(path)
        self._number: int = getattr(path, "first_line", 1)
        self._block, self._count = "", 0
        self.waiting: deque[tuple[int, str]] = deque()
        """The lines that come before the next block."""

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[int, str]:
        if not self.waiting:
            # Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
            lines = enumerate(io.StringIO(self._peek()), self._number)
            self.waiting.extend((number, line.strip("\ufeff\x1a")) for number, line in lines)
            self.pass_block(len(self.waiting))
        if not self.waiting:
            raise StopIteration
        number, line = self.waiting.popleft()
        if len(line) > MAX_LINE + 1:
            raise InputError(f"{self._path}, line {number}: the line is too long: the limit is {MAX_LINE:,} characters")
        return number, line

    def _peek(self) -> str:
        self._block = self._block or next(self._blocks, "")
        return self._block

    def block(self) -> str:
        """What comes next, if that is a block of a long file. It stays next until it is passed."""
        return "" if self.waiting or self._count < len(_FIRST_BLOCKS) else self._peek()

    def numbers_of(self, lines: int) -> range:
        """Of the next block, which has so many."""
        return range(self._number, self._number + lines)

    def pass_block(self, lines: int) -> None:
        self._block, self._count, self._number = "", self._count + 1, self._number + lines
