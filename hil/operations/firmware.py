"""`export`: the flight code as an object file, beside examples that the user may have edited."""

import dataclasses
from pathlib import Path
from typing import Any

from ground.scenario import Scenario
from hil.export.bundle import examples_for, export
from hil.operations.destination import Destination
from hil.recording.outputs import SCENARIO


def _differs(path: Path, example: bytes) -> bool:
    return not path.is_file() or path.read_bytes() != example


def export_to(scenario: Scenario, target: str, optimise: str, destination: Destination) -> tuple[dict[str, Any], Path]:
    """Returns the summary and the folder, which is export/SCENARIO-TARGET unless the destination has one."""
    bundle = export(scenario.load, target, optimise)
    name = "".join(filter(str.isprintable, Path(scenario.name).name))
    destination = dataclasses.replace(destination, path=destination.path or Path("export", f"{name}-{target}"))
    # An export is code, not a result: the same scenario's is replaced, whatever has become of its plug-ins.
    folder = destination.folder("export", target, scenario.toml(), files=tuple(bundle.files))
    assert folder is not None
    examples = examples_for(scenario.load, target)
    theirs = [name for name in examples if folder.is_users(name)]
    edited = [name for name in theirs if _differs(folder.path / name, examples[name])]
    for name, content in {**bundle.files, **examples, SCENARIO: scenario.toml().encode()}.items():
        if name not in theirs:
            folder.write(name, content)
    summary = {"scenario": scenario.name, "estimator": scenario.flight.estimator, **bundle.report, "kept": edited}
    folder.write_summary(summary)
    return summary, folder.path
