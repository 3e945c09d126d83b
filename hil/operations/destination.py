"""Where results go, and what the user wants of them. It is quick to import, so that `--help` may."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ground.data.errors import RunError

if TYPE_CHECKING:
    from ground.scenario import Scenario
    from hil.operations.progress import Progress
    from hil.recording.outputs import OutputFolder


@dataclass(frozen=True)
class Destination:
    """`scenario` is as the user gave it, before a log had any say in it."""

    path: Path | None = None
    overwrite: bool = False
    scenario: "Scenario | None" = None
    strict: bool = False
    quiet: bool = False
    reads: tuple[Path, ...] = ()
    """Further inputs, on which the results do not depend."""
    held: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    """Closing it unlocks the folder."""

    def folder(self, *inputs: object, files: tuple[str, ...] = ()) -> "OutputFolder | None":
        """`inputs` are all that the results depend on, and `files` are written besides the summary and scenario."""
        from hil.recording.outputs import OutputFolder, digest_of

        if self.path is None:
            return None
        assert self.scenario is not None
        read = [*self.scenario.files, *(item for item in inputs if isinstance(item, Path)), *self.reads]
        folder = OutputFolder(self.path, digest_of(*inputs), self.overwrite, files, read, self.scenario.toml())
        self.held.callback(folder.release)
        return folder

    def progress(self, unit: str, total: int | None = None) -> "Progress":
        from hil.operations.progress import Progress

        return Progress(unit, total, self.quiet)

    def check_verdict(self, summary: Mapping[str, Any]) -> None:
        if self.strict and summary.get("status", "complete") == "complete":
            counts = summary.get("verdicts") or {summary["verdict"]["level"]: 1}
            if worse := [level for level, count in counts.items() if count and level != "good"]:
                raise RunError(f"--strict, and {'a' if 'verdicts' in summary else 'the'} verdict is {worse[-1]}")
