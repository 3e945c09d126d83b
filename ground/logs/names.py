"""Find a quantity among a file's columns, whatever unit the header adds to its name."""

from collections.abc import Sequence
from typing import NamedTuple

from ground.files import TableFile, column_key
from ground.files.units import SizeOf, splits


class Column(NamedTuple):
    place: int
    unit: str
    """As the header spells it, whether known or not; empty if it states none."""


def find_column(file: TableFile, names: Sequence[str], size_of: SizeOf, key: str) -> Column | None:
    """The one column that has any of these names. One with an unknown unit counts only as a last resort."""
    keys = {column_key(name): name for name in names}
    sound: dict[tuple[str, str], list[int]] = {}
    doubtful: dict[tuple[str, str], list[int]] = {}
    for place, name in enumerate(file.names):
        for split in (split for split in splits(name) if split.key in keys):
            if not split.unit or size_of(split.unit) or split.sure:
                known = sound if not split.unit or size_of(split.unit) else doubtful
                known.setdefault((split.key, split.unit), []).append(place)
                break
    found = [Column(file.only(places, keys[name]), unit) for (name, unit), places in (sound or doubtful).items()]
    exact = [column for column in found if file.names[column.place] == names[0]]
    if len(found) > 1 and not exact:
        rivals = " and ".join(file.names[column.place] for column in found)
        raise file.error(f"{rivals} could each be {names[0]}: name the right one under [{key}]")
    return next(iter(exact or found), None)


def shared_unit(names: Sequence[str], size_of: SizeOf) -> list[str]:
    """The unit in each of these whole names. An ending counts only if all have it: `b_t` may be an axis."""
    endings = [[split for split in splits(name) if split.unit and size_of(split.unit)] for name in names]
    if all(endings) and (all(e[0].sure for e in endings) or len({size_of(e[0].unit) for e in endings}) == 1):
        return [ending[0].unit for ending in endings]
    return [next((split.unit for split in ending if split.sure), "") for ending in endings]
