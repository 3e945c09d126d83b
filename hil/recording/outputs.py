"""The `--out` folder. No file in it looks whole unless it is, and none of the user's is lost."""

import contextlib
import errno
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Final

import msgspec

from ground.data.errors import InputError, RunError
from ground.files.unpack import Found, files_under
from hil.background import Background
from hil.recording.manifest import PARTIAL, Entry, Manifest

SUMMARY_FORMAT: Final = 1
RECORDING: Final = "packets.ccsds"
STARTING_POINT: Final = "start.checkpoint"
"""Beside the recording of a resumed run."""
SUMMARY: Final = "summary.json"
SCENARIO: Final = "scenario.toml"
REPORT: Final = "report.html"
CALIBRATED: Final = "calibrated.toml"
"""Only where the filter estimated a calibration."""
RESULT_FILES: Final = (SUMMARY, SCENARIO, "estimates.csv", "truth.csv", "sensors.csv", REPORT, RECORDING)
_WORTH_A_THREAD = 1 << 20


def to_json(summary: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return msgspec.json.format(msgspec.json.encode(summary), indent=2).decode()


def digest_of(*inputs: object) -> str:
    """Identifies a piece of work by what goes into it. A Path counts by its content."""
    digest = hashlib.sha256()
    for item in inputs:
        if isinstance(item, Path) and item.is_dir():
            item = [(str(path.relative_to(item)), digest_of(path)) for path in files_under(item)]
        elif isinstance(item, Found):
            with item.open() as file:
                item = item.name, hashlib.file_digest(file, "sha256").hexdigest()
        elif isinstance(item, Path) and item.is_file():
            with item.open("rb") as file:
                item = hashlib.file_digest(file, "sha256").hexdigest()
        elif isinstance(item, Path):
            item = os.urandom(16)  # A pipe cannot be read twice, so nothing shows that the work is the same.
        digest.update(repr(item).encode())
    return digest.hexdigest()[:16]


class OutputFolder:
    """Our results of the same `work`, from `digest_of`, are replaced; those of other work only with `overwrite`.

    A file that we did not write, or that is among the `inputs`, is never touched. `files` are the names that this work
    writes, besides the summary and the scenario. An input may be the latter, if it is the text `scenario` already.
    """

    def __init__(
        self,
        path: Path,
        work: str,
        overwrite: bool = False,
        files: Iterable[str] = RESULT_FILES,
        inputs: Sequence[Path] = (),
        scenario: str = "",
    ) -> None:
        self.path, self._work, self._overwrite = path, work, overwrite
        if any(given.is_dir() and given.resolve() == path.resolve() for given in inputs):
            raise InputError(f"the results would go among the logs in {path}: choose another --out")
        self._names = [name + ending for name in (SUMMARY, SCENARIO, *files) for ending in ("", PARTIAL)]
        self._inputs, self._scenario = [given for given in inputs if given.is_file()], scenario.encode()
        self._manifest = Manifest(path)
        self._streams: dict[str, tuple[BinaryIO, Entry]] = {}
        self._written: set[str] = set()
        self._broken = False
        self._appending: Background | None = None
        try:
            # Once before there is a manifest, so that a refusal leaves nothing behind, and once under its lock.
            self._manifest.take(create=False)
            self._check()
            path.mkdir(parents=True, exist_ok=True)
            self._manifest.take(create=True)
            self._check()
        except OSError as error:
            raise InputError(f"cannot make the folder {path}, or write in it: {error.strerror}") from error
        self._begun = False

    def _check(self) -> None:
        self._stale = self._manifest.owned()
        for name in dict.fromkeys([*self._stale, *self._names]):
            file = self.path / name
            if not os.path.lexists(file):
                continue
            if file.is_file() and any(map(file.samefile, self._inputs)):
                if not (name == SCENARIO and name in self._stale and file.read_bytes() == self._scenario):
                    raise InputError(f"the results would replace {file}, which is an input: choose another --out")
                self._written.add(name)
            elif name not in self._stale:
                raise InputError(f"{file} is not as flightsw wrote it, so it is kept: move it, or choose another --out")
        for name, entry in self._stale.items():
            if entry.work != self._work and not self._overwrite:
                raise InputError(
                    f"{self.path} already holds other results ({name}): choose another --out, or add --overwrite"
                )

    def release(self) -> None:
        """Unlock it, in a process that lives on. What was still being added to stays `.partial`."""
        with contextlib.suppress(RunError):
            self.settle()
        while self._streams:
            with contextlib.suppress(OSError):
                self._streams.popitem()[1][0].close()
        self._manifest.close()

    def is_users(self, name: str) -> bool:
        return os.path.lexists(self.path / name) and name not in self._written and name not in self._stale

    def _clear(self) -> None:
        """Not until there is a result, so that work which fails sooner costs the user nothing."""
        self._begun = True
        for entry in self._stale.values():
            self._manifest.add(entry)
        # Someone may have edited one since the check. The summary goes first, lest the rest look whole.
        for name in sorted(self._manifest.owned().keys() - self._written, key=lambda name: name != SUMMARY):
            (self.path / name).unlink(missing_ok=True)
        self._stale = {}
        if not self._written:
            self._manifest.clear()

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            if not self._begun:
                self._clear()
            yield
        except OSError as error:
            self._broken = True
            raise RunError(f"cannot write {self.path / name}: {error.strerror}") from error

    def _check_free(self, name: str) -> None:
        if self.is_users(name):
            raise FileExistsError(errno.EEXIST, f"{name} has appeared there, and is not ours to replace")

    def _open(self, name: str) -> BinaryIO:
        self._check_free(name + PARTIAL)
        self._manifest.add(Entry(name + PARTIAL, self._work, grows=True))
        return (self.path / (name + PARTIAL)).open("xb")

    def _name(self, entry: Entry, present: str) -> None:
        self._check_free(entry.name)
        self._manifest.add(entry)
        (self.path / present).replace(self.path / entry.name)
        self._written.add(entry.name)

    def write(self, name: str, content: str | bytes, grows: bool = False) -> None:
        """A whole file, at once. One that `grows` stays ours whatever is added to it."""
        data = content.encode() if isinstance(content, str) else content
        with self._writing(name):
            file = self._open(name)
            try:
                with file:
                    file.write(data)
                self._name(Entry(name, self._work, grows=grows).extended(data), name + PARTIAL)
            finally:
                Path(file.name).unlink(missing_ok=True)

    def write_summary(self, summary: dict[str, Any]) -> None:
        summary |= {"format": SUMMARY_FORMAT, "work": self._work}
        self.write(SUMMARY, to_json(summary) + "\n")

    def carry_on(self, name: str, start: bytes) -> None:
        """Keep the file in which this same work saved its progress, or else begin it. Call this before any write."""
        if name in self._stale and not self._overwrite:
            self._written.add(name)
        else:
            self.write(name, start, grows=True)

    def append(self, name: str, content: bytes) -> None:
        """Add to a file that bears its own name only after `close`.

        The recording bears it from the start: it says where it ends, and must survive a kill. A large piece is written
        while the caller goes on, so its failure comes out of the next `append` or `settle`.
        """
        self.settle()
        if name in self._streams and len(content) >= _WORTH_A_THREAD:
            self._appending = Background(lambda: self._append(name, content))
        else:
            self._append(name, content)

    def settle(self) -> None:
        appending, self._appending = self._appending, None
        if appending:
            appending.wait()

    def _append(self, name: str, content: bytes) -> None:
        with self._writing(name):
            if name == RECORDING and name not in self._streams:
                self.write(name, content, grows=True)
                self._streams[name] = (self.path / name).open("ab"), Entry(name, self._work).extended(content)
                return
            stream, entry = self._streams.get(name) or (self._open(name), Entry(name, self._work))
            self._streams[name] = stream, entry.extended(content)
            stream.write(content)
            stream.flush()

    def close(self) -> None:
        """After a failed write, every file that was being added to is named `.partial`."""
        self.settle()
        while self._streams:
            name, (stream, entry) = self._streams.popitem()
            with contextlib.suppress(OSError):
                stream.close()
            with self._writing(name):
                if not self._broken:
                    self._name(entry, Path(stream.name).name)
                elif name == RECORDING:
                    self._check_free(name + PARTIAL)
                    Path(stream.name).replace(self.path / (name + PARTIAL))
