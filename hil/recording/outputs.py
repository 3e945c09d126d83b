"""The `--out` folder. No file in it looks whole unless it is."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, Final

import msgspec

from ground.data.errors import InputError, RunError

SUMMARY_FORMAT: Final = 1
RECORDING: Final = "packets.ccsds"
STARTING_POINT: Final = "start.checkpoint"
"""Beside the recording of a resumed run."""
RESULT_FILES: Final = (
    "summary.json",
    "scenario.toml",
    "estimates.csv",
    "truth.csv",
    "sensors.csv",
    "report.html",
    RECORDING,
)
_PARTIAL = ".partial"


def to_json(summary: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return msgspec.json.format(msgspec.json.encode(summary), indent=2).decode()


def digest_of(*inputs: object) -> str:
    """Identifies a piece of work by what goes into it. A Path counts by its content."""
    digest = hashlib.sha256()
    for item in inputs:
        if isinstance(item, Path) and item.is_file():
            with item.open("rb") as file:
                item = hashlib.file_digest(file, "sha256").hexdigest()
        elif isinstance(item, Path):
            item = os.urandom(16)  # A pipe cannot be read twice, so nothing shows that the work is the same.
        digest.update(repr(item).encode())
    return digest.hexdigest()[:16]


class OutputFolder:
    """Results of the same work (`work`, from `digest_of`) are replaced. Any others stay, unless `overwrite`.

    `files` are the names that this work may write, besides the usual ones.
    """

    def __init__(self, path: Path, work: str, overwrite: bool = False, files: tuple[str, ...] = ()) -> None:
        self.path, self._work = path, work
        self._streams: dict[str, BinaryIO] = {}
        self._broken = False
        names = [name + ending for name in (*RESULT_FILES, *files) for ending in ("", _PARTIAL)]
        self._stale = [path / name for name in names if os.path.lexists(path / name)]
        if self._stale and not overwrite and self._earlier_work() != work:
            raise InputError(
                f"{path} already holds other results ({self._stale[0].name}): choose another --out, or add --overwrite"
            )
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from error

    def _earlier_work(self) -> Any:
        try:
            return json.loads((self.path / "summary.json").read_bytes())["work"]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            # Not sooner, so that work which fails before its first result costs the user nothing.
            while self._stale:
                self._stale.pop(0).unlink(missing_ok=True)
            yield
        except OSError as error:
            self._broken = True
            raise RunError(f"cannot write {self.path / name}: {error.strerror}") from error

    def write(self, name: str, content: str | bytes) -> None:
        """A whole file, at once."""
        partial = self.path / (name + _PARTIAL)
        with self._writing(name):
            try:
                partial.write_bytes(content.encode() if isinstance(content, str) else content)
                partial.replace(self.path / name)
            finally:
                partial.unlink(missing_ok=True)

    def write_summary(self, summary: dict[str, Any]) -> None:
        summary |= {"format": SUMMARY_FORMAT, "work": self._work}
        self.write("summary.json", to_json(summary) + "\n")

    def append(self, name: str, content: bytes) -> None:
        """Add to a file that bears its own name only after `close`.

        The recording bears it from the start: it says where it ends, and must survive a kill.
        """
        with self._writing(name):
            if name not in self._streams:
                self._streams[name] = (self.path / (name if name == RECORDING else name + _PARTIAL)).open("wb")
            self._streams[name].write(content)
            self._streams[name].flush()

    def close(self) -> None:
        """After a failed write, every file that was being added to is named `.partial`."""
        while self._streams:
            name, stream = self._streams.popitem()
            with contextlib.suppress(OSError):
                stream.close()
            with self._writing(name):
                Path(stream.name).replace(self.path / (name + _PARTIAL * self._broken))


def keep_inputs(inputs: Iterable[Path], folder: Path | None) -> None:
    """Refuse a folder whose results would take the place of what they are made from, even with `--overwrite`."""
    for path in inputs:
        if folder and path.resolve() in [folder.resolve() / name for name in RESULT_FILES]:
            raise InputError(f"the results would replace {path}, which is an input: choose another --out")
