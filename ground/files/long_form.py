"""Tables with a row for each name and value, as databases and ground systems export them."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Final, TypeAlias

from ground.files.header import KEY, VALUE, Role, column_key
from ground.files.units import splits

Rows: TypeAlias = Iterator[tuple[int, list[str]]]

NAME_KEYS: Final = frozenset(
    [
        "name",
        "parameter",
        "param",
        "parameter_name",
        "channel",
        "mnemonic",
        "field",
        "measurement",
        "metric",
        "variable",
        "signal",
        "key",
        "tag",
        "item",
        "sensor",
        "series",
        "point",
    ]
)
# The calibrated value comes first, where a table has the raw one too.
VALUE_KEYS: Final = ("eng_value", "engineering_value", "calibrated_value", "converted_value", "value", "val", "reading")
_AXES = ("x", "y", "z", "w")
_LOOK_AHEAD = 1000


def widened(names: list[str], rows: Rows, role: Role) -> tuple[list[str], Rows]:
    """The table with a column for each name, and a row for each time; or as it is, if it has no such form."""
    keys = [column_key(name) for name in names]
    naming = [place for place, key in enumerate(keys) if key in NAME_KEYS]
    times = [place for place, name in enumerate(names) if role(name) == KEY]
    axes = [place for place, name in enumerate(names) if any(s.key in _AXES and s.sure for s in splits(name))]
    single = [keys.index(key) for key in VALUE_KEYS if key in keys][:1]
    others = (name for place, name in enumerate(names) if place not in axes and keys[place] not in VALUE_KEYS)
    if not (naming and times and (single or axes) and role("value")) or VALUE in map(role, others):
        return names, rows
    first = list(itertools.islice(rows, _LOOK_AHEAD))
    rows = itertools.chain(first, rows)
    if not single and len({row[naming[0]] for _, row in first}) < 2:
        return names, rows
    unit = [keys.index(key) for key in ("unit", "units") if key in keys][:1]
    wide: dict[tuple[int | str, ...], tuple[int, dict[str, str]]] = {}
    seen: Counter[tuple[str, ...]] = Counter()
    for number, row in rows:
        time, label = [row[place] for place in times], " ".join(row[place].strip() for place in naming)
        # A name that comes again at one time starts another row, so that nothing is overwritten.
        seen[label, *time] += 1
        cells = wide.setdefault((seen[label, *time], *time), (number, {}))[1]
        ending = "".join(f" ({row[place].strip()})" for place in unit if column_key(row[place]))
        for place in single or axes:
            cells[label + f" {names[place]}" * (not single) + ending] = row[place]
    columns = list({name: None for _, cells in wide.values() for name in cells})
    table = ((n, [*map(str, key[1:]), *(cells.get(c, "") for c in columns)]) for key, (n, cells) in wide.items())
    return [*(names[place] for place in times), *columns], table
