"""Run a recording again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.protocol.packets import HELLO, PROTOCOL_VERSION, WELCOME
from flightsw.records import Array
from ground.data.errors import InputError
from ground.scenario import Scenario, load_scenario
from ground.scenario.schema import RELEASE
from ground.telemetry.packets import decode
from hil.link.messages import Scanner
from hil.recording.checkpoint import Checkpoint, read_checkpoint
from hil.recording.migration import former_settings
from hil.recording.other_release import OtherReleaseReplayer
from hil.recording.outputs import RECORDING, STARTING_POINT
from hil.recording.replayer import Replayer

_PIECE_BYTES = 1 << 24
_ANY_WORDS = 1 << 24


def recorded_scenario(folder: Path, plugins: Sequence[str]) -> Scenario:
    for name in (RECORDING, "scenario.toml"):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not a recording: it has no {name}")
    path, settings = folder / "scenario.toml", {}
    try:
        scenario = load_scenario(path, plugins=plugins)
    except InputError:
        # The tasks may have outgrown a budget that they met in the release that recorded them.
        settings = {"flight.memory_words": _ANY_WORDS}
        scenario = load_scenario(path, settings, plugins=plugins)
        if scenario.release == RELEASE:
            raise
    document, former = scenario.document(), former_settings(scenario.release)
    flown = {
        f"{where}.{name}.{key}": value
        for where in ("sensors", "estimators", "tasks")
        for name, table in document[where].items()
        for key, value in former.items()
        if key in table
    }
    return load_scenario(path, settings | flown, plugins=plugins) if flown else scenario


def replay(
    folder: Path, scenario: Scenario, resume: Path | None = None, until: float | None = None
) -> tuple[dict[str, Any], Array]:
    """The summary, and the arena after the last frame that was run."""
    resume = resume or (folder / STARTING_POINT if (folder / STARTING_POINT).exists() else None)
    start = read_checkpoint(resume, scenario) if resume else Checkpoint(boot_image(scenario.load), -1)
    last = 2**62 if until is None else int(min(until * NANOSECONDS, 2**62)) // scenario.flight.period_ns
    with (folder / RECORDING).open("rb") as file:
        _check_opening(file.read(HELLO.size), file.read(WELCOME.size), folder, scenario.load)
        if scenario.release == start.release == RELEASE:
            replayer = Replayer(scenario.load, start.arena, start.frame)
        else:
            replayer = OtherReleaseReplayer(scenario, start.arena, start.frame)
        held, wanted = b"", True
        while wanted and (piece := file.read(_PIECE_BYTES)):
            used, wanted = replayer.feed(held := held + piece, last)
            held = held[used:]
    summary = {"scenario": scenario.name, "frames": replayer.frames, **replayer.verdict()}
    return summary | {"cut_bytes": len(held) if wanted else 0}, replayer.computer.arena


def _check_opening(hello: bytes, welcome: bytes, folder: Path, load: Load) -> None:
    if [Scanner(load, uplink=None).identify(message)[0] for message in (hello, welcome)] != [HELLO.apid, WELCOME.apid]:
        raise InputError(f"{folder / RECORDING} does not begin with a hello and a welcome")
    if (version := decode(HELLO, hello)["version"]) != PROTOCOL_VERSION:
        raise InputError(f"{folder / RECORDING} has protocol version {version}, not {PROTOCOL_VERSION}")
