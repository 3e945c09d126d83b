"""The finished runs of a campaign, one a line, from which it resumes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import msgspec

from ground.data.errors import InputError, RunError
from hil.studies.campaign.run import Outcome

JOURNAL: Final = "journal.jsonl"
_FORMAT: Final = 1


class Journal:
    """`earlier` are the runs that the same `work` completed before. With `afresh`, there are none."""

    def __init__(self, folder: Path, work: str, afresh: bool) -> None:
        self._path = folder / JOURNAL
        self.earlier: list[Outcome] = []
        header = msgspec.json.encode({"format": _FORMAT, "work": work}) + b"\n"
        with self._writing():
            self._file = self._path.open("a+b", buffering=0)
            try:
                self._lock()
                self._file.seek(0)
                content = b"" if afresh else self._file.read()
                if not (content.startswith(header) or header.startswith(content)):
                    raise InputError(f"{self._path} is of another campaign: choose another --out, or add --overwrite")
                # A kill may have cut the last line short.
                whole = content[: content.rfind(b"\n") + 1]
                self._file.truncate(len(whole))
                self._file.write(b"" if whole else header)
            except BaseException:
                self.close()
                raise
        decoder = msgspec.json.Decoder(Outcome)
        for line in whole.splitlines()[1:]:
            with contextlib.suppress(ValueError):  # A damaged line costs only its run.
                self.earlier.append(decoder.decode(line))

    def _lock(self) -> None:
        try:
            import fcntl

            # Forked workers do not inherit this sort of lock, so it ends with the campaign.
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError) as error:
            raise InputError(f"another campaign is running in {self._path.parent}") from error
        except (ImportError, OSError):
            pass  # The system, or this file system, has no locks.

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
