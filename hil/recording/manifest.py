"""Which files in a folder we wrote. They are known by their content, so one that a user has changed is the user's."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any, Final

import msgspec
from zlib_ng.zlib_ng import crc32

from ground.data.errors import InputError

MANIFEST: Final = ".flightsw-manifest"
PARTIAL: Final = ".partial"
_HEADER = b'{"manifest": "the files that flightsw wrote here, and may replace", "format": 1}'
_PIECE_BYTES = 1 << 22
# By a key that only its summary has, what each command of release 1 wrote beside that and the scenario.
_WRITTEN_WITH = {
    "target": ("flightsw.o", "flightsw.h", "boot.bin"),
    "mounts": ("aligned.toml", "residuals.csv"),
    "arcs": ("estimates.csv",),
    "estimators": ("compare.png",),
    "minor_frames": ("histogram.svg", "schedule.svg"),
    "points": ("runs.csv", "montecarlo.svg"),
    "memory": ("estimates.csv", "packets.ccsds", "report.html", "start.checkpoint"),
}


class Entry(msgspec.Struct, frozen=True):
    """A file of `size` bytes with this CRC-32; or, if it `grows`, one that starts with them."""

    name: str
    work: str
    size: int = 0
    crc: int = 0
    grows: bool = False

    def extended(self, content: bytes) -> "Entry":
        return msgspec.structs.replace(self, size=self.size + len(content), crc=crc32(content, self.crc))

    def matches(self, path: Path) -> bool:
        if not self.grows and path.stat().st_size != self.size:
            return False
        found = _measured(path, self.work, self.size)
        return (found.size, found.crc) == (self.size, self.crc)


def _measured(path: Path, work: str, limit: int = sys.maxsize) -> Entry:
    entry = Entry(path.name, work)
    with path.open("rb") as file:
        while piece := file.read(min(_PIECE_BYTES, limit - entry.size)):
            entry = entry.extended(piece)
    return entry


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _from_summary(folder: Path) -> list[Entry]:
    """Release 1 kept no manifest, but its summary shows which command ran."""
    try:
        summary: Any = json.loads((folder / "summary.json").read_bytes()) if (folder / "summary.json").is_file() else {}
        if summary["format"] != 1 or len(bytes.fromhex(work := summary["work"])) != 8 or "scenario" not in summary:
            return []
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return []
    names = ["summary.json", "scenario.toml", *next((_WRITTEN_WITH[k] for k in _WRITTEN_WITH if k in summary), ())]
    if "memory" in summary and "log" not in summary:
        # A run that was killed did not say whether it had logs, and had not yet named its tables.
        names += [name + PARTIAL * (summary.get("status") == "incomplete") for name in ("truth.csv", "sensors.csv")]
    names += [name + PARTIAL for name in names if summary.get("status", "complete") != "complete"]
    entries = [_measured(folder / name, work) for name in names if _is_plain_file(folder / name)]
    return [*entries, Entry("journal.jsonl", work, grows=True).extended(journal_header(work))]


def journal_header(work: str) -> bytes:
    return msgspec.json.encode({"format": 1, "work": work}) + b"\n"


def _lock(descriptor: int) -> None:
    """The system ends it with its process, and forked workers do not inherit it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Manifest:
    """A line for each file, added before that file appears, so that a kill at any moment leaves it true.

    It is also the folder's lock, which is held from `take` until `close`, or for as long as this object lives.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / MANIFEST
        self._file: Any = None
        self._entries: list[Entry] = []

    def close(self) -> None:
        if self._file:
            self._file.close()

    __del__ = close

    def take(self, create: bool) -> None:
        """Lock the manifest and read it. Without `create`, a folder that has none is left untouched."""
        if not self._file and (create or os.path.lexists(self._path)):
            if os.path.lexists(self._path) and not _is_plain_file(self._path):
                raise InputError(f"{self._path} is not a manifest of flightsw's: choose another --out")
            self._file = self._path.open("a+b", buffering=0)
            self._file.seek(0)
            try:
                _lock(self._file.fileno())
            except (BlockingIOError, PermissionError) as error:
                raise InputError(f"another command is writing in {self._folder}: choose another --out") from error
            except OSError:
                pass  # This file system has no locks.
            header, *lines = self._file.read().split(b"\n")
            if not _HEADER.startswith(header):
                raise InputError(f"{self._path} is not a manifest of flightsw's: choose another --out")
            for line in lines:
                with contextlib.suppress(msgspec.DecodeError):  # A kill may have cut it short.
                    self._note(msgspec.json.decode(line, type=Entry))

    def _note(self, entry: Entry) -> None:
        finished = (entry.name, entry.name + PARTIAL)
        self._entries = [old for old in self._entries if not (old.grows and old.name in finished)] + [entry]

    def owned(self) -> dict[str, Entry]:
        """The files that are still as we left them."""
        entries, found = self._entries or _from_summary(self._folder), {}
        for name in sorted(os.listdir(self._folder)) if self._folder.is_dir() else ():  # noqa: PTH208
            claims = (entry for entry in reversed(entries) if entry.name in (name, name.removesuffix(PARTIAL)))
            for entry in claims if _is_plain_file(self._folder / name) else ():
                if name not in found and entry.matches(self._folder / name):
                    found[name] = entry
        return found

    def add(self, entry: Entry) -> None:
        if not self._entries:
            self.clear()
            self._file.write(_HEADER)
        line = b"\n" + msgspec.json.encode(entry)
        while line:
            line = line[self._file.write(line) :]
        self._note(entry)

    def clear(self) -> None:
        self._file.truncate(0)
        self._entries = []
