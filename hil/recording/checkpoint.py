"""A flight computer's arena in a file: a NumPy archive with one named array for each field."""

import io
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import numpy as np

from flightsw.core.arena import Block
from flightsw.core.boot import boot_image, seal_table, view
from flightsw.core.load import Load
from flightsw.records import Array
from ground.data.errors import InputError, RunError
from ground.scenario import Scenario, scenario_from
from ground.scenario.schema import RELEASE
from hil.link.opening import differences
from hil.recording.migration import migrate, plug_in_states

CHECKPOINT_FORMAT: Final = 1
_LATEST_NS = 2**62
_GROUND = "ground/"


@dataclass(frozen=True)
class Checkpoint:
    arena: Array
    frame: int
    """The last frame that ran."""
    release: int = RELEASE
    ground: Mapping[str, Array] = field(default_factory=dict)
    """What the ground needs to carry on with a closed loop."""


def _blocks(load: Load) -> Iterator[tuple[str, Block]]:
    places = load.arena
    yield "bus", places.bus
    for kind, blocks in (("settings", places.settings), ("section", places.sections), ("state", places.states)):
        yield from ((f"{kind}/{name}", block) for name, block in blocks.items())


def leaves(name: str, values: Array) -> Iterator[tuple[str, Array]]:
    if values.dtype.names is None:
        yield name, values.view(values.dtype.str)  # NumPy cannot save the mark on the real type, and would say so.
    for part in values.dtype.names or ():
        yield from leaves(f"{name}.{part}", values[part])


def _fields(load: Load, arena: Array) -> dict[str, Array]:
    fields = dict(leaf for name, block in _blocks(load) for leaf in leaves(name, view(arena, block)))
    return fields | {"spare": arena[load.arena.spare.at : load.arena.spare.stop]}


def checkpoint_bytes(scenario: Scenario, arena: Array, ground: Mapping[str, Array] | None = None) -> bytes:
    file = io.BytesIO()
    stored: dict[str, Any] = {"format": CHECKPOINT_FORMAT, "scenario": scenario.toml(), **_fields(scenario.load, arena)}
    stored |= {_GROUND + name: values for name, values in (ground or {}).items()}
    np.savez_compressed(file, **stored)
    return file.getvalue()


def _open(path: str | os.PathLike[str]) -> dict[str, Array]:
    try:
        with np.load(io.BytesIO(Path(path).read_bytes()), allow_pickle=False) as archive:
            stored = {name: np.asarray(archive[name]) for name in ("format", "scenario", *archive.files)}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except Exception as error:  # NumPy, zipfile and zlib have a dozen kinds between them.
        raise InputError(f"{path} is not a whole flightsw checkpoint") from error
    if (found := stored.pop("format").tolist()) != CHECKPOINT_FORMAT:
        raise InputError(f"{path} has checkpoint format {found}, and this release reads {CHECKPOINT_FORMAT}")
    return stored


def read_checkpoint(path: str | os.PathLike[str], scenario: Scenario) -> Checkpoint:
    stored, load = _open(path), scenario.load
    ground = {name.removeprefix(_GROUND): stored.pop(name) for name in list(stored) if name.startswith(_GROUND)}
    arena = boot_image(load)
    fields = _fields(load, arena)
    try:
        original = tomllib.loads(str(stored.pop("scenario")))
        if (release := original.get("release", 1)) == RELEASE:
            _restore(stored, fields, scenario_from(original, scenario.plugins).load, load)
        else:
            migrate(stored, fields, original, scenario)
            seal_table(load, arena)
    except InputError as error:
        raise InputError(f"the checkpoint {path} does not match this scenario: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{path} is not a whole flightsw checkpoint") from error
    bus = view(arena, load.arena.bus)[0]
    frame = int(bus.frame) if bus.started else -1
    if not -1 <= frame < _LATEST_NS // load.flight.period_ns:
        raise InputError(f"the checkpoint {path} is at frame {frame}, which no run reaches")
    return Checkpoint(arena, frame, release, ground)


def _restore(stored: dict[str, Array], fields: dict[str, Array], original: Load, load: Load) -> None:
    if difference := differences(load, {"estimator": original.flight.estimator, **original.identity}):
        raise InputError(difference)
    for name, values in stored.items():
        if name not in fields or (fields[name].shape, fields[name].dtype) != (values.shape, values.dtype):
            raise InputError(f"it has {name}, for which this load has no place")
        fields[name][...] = values
    for name in fields.keys() - stored.keys():
        if not name.startswith(plug_in_states(load)):  # Its author may have added a field since.
            raise InputError(f"it lacks {name}")


def write_checkpoint(path: Path, scenario: Scenario, arena: Array, ground: Mapping[str, Array] | None = None) -> None:
    check_destination(path)  # Again, because the run may have put a result there.
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        partial.write_bytes(checkpoint_bytes(scenario, arena, ground))
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise RunError(f"cannot write {path}: {error.strerror}") from error


def check_destination(path: Path) -> None:
    """Refuse now, and not after the run, a place where the checkpoint cannot or should not go."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write the checkpoint {path}: there is no folder {path.parent}")
    if path.exists():
        try:
            _open(path)
        except InputError as error:
            raise InputError(f"{path} exists and is not a checkpoint, so it is not replaced") from error
