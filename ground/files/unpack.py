"""From the paths that a user names to the tables in them. Whatever is not delimited text is turned into it."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from ground.data.errors import InputError
from ground.files import aem, converters, space_packets
from ground.files.header import column_key
from ground.files.text import MAX_BYTES, NotATable, Stream, decoded

STANDARD_INPUT = "-"
_DEEPEST = 4
_PIECE = 1 << 22
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX|~\$)")
_PROSE = re.compile(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$|\.(md|rst|toml|ya?ml|html?|py|ipynb|pdf|png|jpe?g|svg|docx?)$")
_JSON = re.compile(r'(\s*(#|//|```).*\n)*\s*(\[\s*)?\{\s*"')
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


@dataclass(frozen=True)
class Found(Stream):
    named: bool = True
    """The user named it. Otherwise it only lay in a folder or an archive, and need not be a log."""
    remark: str = ""
    """What of the original file was passed over in making it."""
    frame: str | None = None
    """For a file that says that it holds an attitude: what that is relative to."""

    @property
    def stem(self) -> str:
        return column_key(PurePosixPath(_COMPRESSED.sub("", self.name)).stem)

    def matches(self, pattern: str) -> bool:
        names = self.name.casefold(), _COMPRESSED.sub("", self.name).casefold()
        return any(PurePosixPath(name).match(pattern.casefold()) for name in names)

    def holding(self, content: bytes, part: str = "", **changes: Any) -> "Found":
        name = f"{self.name}/{part}" if part else self.name
        return dataclasses.replace(self, name=name, open=lambda: io.BytesIO(content), **changes)


Log: TypeAlias = Path | Found
"""What a user names, or a table that was in memory."""


def files_under(folder: Path) -> list[Path]:
    """In order of name, but for hidden files, and for any results that were written into it."""
    results = [path.parent for path in folder.glob("*/**/summary.json") if path.with_name("scenario.toml").exists()]
    paths = (path for path in folder.rglob("*") if path.is_file() and not any(map(path.is_relative_to, results)))
    return sorted(path for path in paths if not _HIDDEN.search(path.relative_to(folder).as_posix()))


def _too_large(name: object) -> InputError:
    return InputError(f"{name} is too large: the limit is {MAX_BYTES:,} bytes, once unpacked")


def _on_disk(path: Path, named: bool) -> Found:
    found = Found(str(path), lambda: path.open("rb"), named=named)
    if path.is_file() and str(path) != STANDARD_INPUT:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path)
        return found
    # A pipe cannot be read twice.
    with contextlib.nullcontext(sys.stdin.buffer) if str(path) == STANDARD_INPUT else path.open("rb") as pipe:
        content = bytearray()
        while piece := pipe.read(_PIECE):
            content += piece
            if len(content) > MAX_BYTES:
                raise _too_large(path)
    return Found("stdin" if str(path) == STANDARD_INPUT else str(path), found.open).holding(bytes(content))


def _inside(outer: Found, name: str, enter: Callable[[Any], Any], member: str | None = None) -> Found:
    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        with outer.open() as file, enter(file) as inner:
            if member is None:
                yield inner
            else:
                with inner.open(member) if isinstance(inner, zipfile.ZipFile) else inner.extractfile(member) as part:
                    yield part

    return Found(name, opened, named=outer.named and member is None)


def _open_tar(file: Any) -> tarfile.TarFile:
    return tarfile.open(fileobj=file, mode="r:")


class _Unpacker:
    """Opens archives, all of which together must stay within the limit."""

    def __init__(self) -> None:
        self._room = MAX_BYTES

    def _spend(self, size: int, file: Found) -> None:
        self._room -= size
        if self._room < 0:
            raise _too_large(file)

    def _measured(self, file: Found) -> Found:
        """Through to its end, so that damage and excess show before any row is read."""
        with file.open() as content:
            while piece := content.read(_PIECE):
                self._spend(len(piece), file)
        return file

    def _members(self, file: Found, start: bytes) -> list[Found] | None:
        for signature, decompress in _COMPRESSIONS.items():
            if start.startswith(signature):
                return [self._measured(_inside(file, file.name, decompress))]
        if start.startswith(b"PK\x03\x04"):
            with file.open() as content, zipfile.ZipFile(content) as archive:
                sizes = {item.filename: item.file_size for item in archive.infolist() if not item.is_dir()}
                self._spend(sum(sizes.values()), file)
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            if sizes.keys() & {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}:
                return None
            return [_inside(file, f"{file}/{name}", zipfile.ZipFile, name) for name in sorted(sizes)]
        if start[257:262] == b"ustar":
            with file.open() as content, _open_tar(content) as tar:
                names = sorted(item.name for item in tar if item.isfile() and not item.issparse())
            return [_inside(file, f"{file}/{name}", _open_tar, name) for name in names]
        return None

    def leaves(self, file: Found, depth: int = 0) -> Iterator[tuple[Found, bytes]]:
        """Each file that is no archive, with its first bytes."""
        if not file.named and _PROSE.search(file.name):
            return
        try:
            with file.open() as content:
                start = content.read(2048)
            members = self._members(file, start)
        except _DAMAGE as error:
            raise InputError(f"cannot read {file}: {getattr(error, 'strerror', None) or error}") from error
        if members is None:
            yield file, start
        elif depth == _DEEPEST:
            raise InputError(f"{file} is in archives more than {_DEEPEST} deep")
        for member in members or ():
            if not _HIDDEN.search(member.name.removeprefix(file.name)):
                yield from self.leaves(member, depth + 1)


def _as_text(file: Found, start: bytes, dictionary: Stream | None) -> list[Found]:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = converters.sheets(file)
        if len(sheets) == 1:
            return [file.holding(sheets.popitem()[1])]
        return [file.holding(text, name, named=False) for name, text in sheets.items()]
    if start.startswith((b"PAR1", b"ARROW1")):
        return [file.holding(converters.columnar(file, start), first_line=0)]
    opening = decoded(start)
    if "CCSDS_AEM_VERS" in opening:
        text, frame = aem.as_table(file)
        return [file.holding(text, frame=frame)]
    if _JSON.match(opening):
        return [file.holding(converters.json_records(file), first_line=0)]
    if opening or not start:
        return [file]
    if dictionary is None:
        raise NotATable(f"{file} is not a text file: if it holds CCSDS packets, name their XTCE file beside it")
    tables = space_packets.tables(file, dictionary)
    return [file.holding(text, name, named=False, first_line=0, remark=note) for name, text, note in tables]


def find_tables(paths: Sequence[Log], passed_over: list[str], xtce: Path | None = None) -> list[Found]:
    """Why each file of a folder or an archive is no table goes into `passed_over`."""
    leaves: list[tuple[Found, bytes]] = []
    unpacker = _Unpacker()
    for path in paths:
        if isinstance(path, Found):
            leaves += unpacker.leaves(path)
            continue
        try:
            files = [_on_disk(p, False) for p in files_under(path)] if path.is_dir() else [_on_disk(path, True)]
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        inside = [leaf for file in files for leaf in unpacker.leaves(file)]
        if not inside:
            raise InputError(f"{path} holds no logs")
        leaves += inside
    dictionaries = [file for file, start in leaves if re.search(rb"<(\w+:)?SpaceSystem\b", start)]
    if len(dictionaries) > 1 and xtce is None:
        raise InputError(f"{dictionaries[0]} and {dictionaries[1]} are both XTCE: name one in log.xtce_file")
    dictionary = Stream(str(xtce), lambda: xtce.open("rb")) if xtce else next(iter(dictionaries), None)
    tables = []
    for file, start in leaves:
        try:
            tables += [] if file in dictionaries else _as_text(file, start, dictionary)
        except NotATable as error:
            if file.named:
                raise
            passed_over.append(str(error))
    return tables
