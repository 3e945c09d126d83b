"""A run's `sensors.csv` already has that run's faults in it, and says so, lest they be applied twice."""

import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Final

from ground.data.errors import InputError
from ground.scenario import Scenario
from ground.scenario.convert import convert
from ground.scenario.faults import Fault

FAULT_MARK: Final = re.compile(r"fault_[0-9a-f]{8}")


def _beside(path: Path) -> list[str]:
    """The first release wrote no marks, but its folder has the scenario that was run."""
    if path.name != "sensors.csv" or not path.with_name("truth.csv").is_file():
        return []
    try:
        document = tomllib.loads(path.with_name("scenario.toml").read_text("utf-8"))
        resolved = "format" in document and "log" in document and "skip_bad_rows" not in document["log"]
        return [convert(table, Fault, "faults").mark for table in document.get("faults", ()) if resolved]
    except (OSError, TypeError, ValueError, InputError):
        return []


def marks_of(name: str, header: Sequence[str], sensors: Collection[str], scenario: Scenario) -> set[str]:
    """Of the scenario's faults on these sensors, those that the file already has."""
    marks = {fault.mark for fault in scenario.faults if fault.sensor in sensors}
    return marks.intersection([*header, *_beside(Path(name))]) if marks else marks
