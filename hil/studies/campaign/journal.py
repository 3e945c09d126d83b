"""The finished runs of a campaign, one a line, from which it resumes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import msgspec

from ground.data.errors import InputError, RunError
from hil.recording.manifest import journal_header
from hil.studies.campaign.run import Outcome

JOURNAL: Final = "journal.jsonl"


class Journal:
    """`earlier` are the runs that the same `work` completed before."""

    def __init__(self, folder: Path, work: str) -> None:
        self._path, header = folder / JOURNAL, journal_header(work)
        self.earlier: list[Outcome] = []
        with self._writing():
            content = self._path.read_bytes() if self._path.exists() else b""
            if not (content.startswith(header) or header.startswith(content)):
                raise InputError(f"{self._path} is of another campaign: choose another --out, or add --overwrite")
            # A kill may have cut the last line short.
            whole = content[: content.rfind(b"\n") + 1]
            self._file = self._path.open("ab", buffering=0)
            self._file.truncate(len(whole))
            self._file.write(b"" if whole else header)
        decoder = msgspec.json.Decoder(Outcome)
        for line in whole.splitlines()[1:]:
            with contextlib.suppress(ValueError):  # A damaged line costs only its run.
                self.earlier.append(decoder.decode(line))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error.strerror}") from error

    def add(self, outcome: Outcome) -> None:
        """A failed run is not kept: its cause may have passed by the time that the campaign resumes."""
        if outcome.failure is None:
            with self._writing():
                self._file.write(msgspec.json.encode(outcome) + b"\n")

    def close(self) -> None:
        self._file.close()
