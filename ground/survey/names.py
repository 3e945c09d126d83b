"""What the names of files and columns suggest: which columns belong together, and what they measure."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from ground.files import column_key
from ground.files.header import KEY, VALUE
from ground.files.long_form import VALUE_KEYS
from ground.files.units import splits
from ground.logs.times import TIME_NAMES

GYRO, ATTITUDE, FIELD, GRAVITY, SUN, DIRECTION, POSITION = "gyro", "st", "mag", "acc", "sun", "direction", "position"

TIME_WORDS: Final = re.compile(
    r"time|stamp|date|clock|epoch|\b(t|ts|utc|obt|met|scet|tai|unix|m?jd|m?secs?|seconds|millis|micros|elapsed)\b"
)
REFERENCE_WORDS: Final = re.compile(r"\b(ref|reference|model\w*|igrf|wmm|eci|inertial|j2000|gcr[sf]|predicted)\b")
NO_SENSOR_WORDS: Final = re.compile(
    r"wheel|\b[rm]wa?s?\b|cmd|command|target|\btgt|desired|demand|set ?point|\berr|bias|offset|torque|dipole|\bmt[qbr]"
    r"|coil|current|volt|\btemp|sigma|\bstd|\bcov|momentum|linear(?! acceleration [xyz]?$)|truth|\btrue\b|expected"
    r"|euler|\bvalid|\bflag|status|residual|thrust|panel"
)
# In order: "angular velocity" is no velocity, and "magnetic field" no gravity.
_KIND_WORDS = (
    (GYRO, r"gyr|rate|omega|angular|\bang ?vel|rotation(?! vector)|\bspin|^[wg]$"),
    (FIELD, r"mag|field|compass|\b(mtm|mgm|tam|fgm)|^[bm]\b"),
    (GRAVITY, r"acc|grav|^a$"),
    (SUN, r"sun|solar|\b[cfd]?ss\b"),
    (POSITION, r"pos|^r\b|ephem|\b(gps|gnss)\b(?!.*vel)"),
)
# Each set of marks, in the order of our columns. The longer come first.
_MARKS = ("xyzw", "xyzs", "ijkw", "ijkr", "xyz", "123c", "123s", "0123", "1234", "012", "123")
_AXIS_WORDS = {"roll": "x", "pitch": "y", "yaw": "z", "real": "w", "scalar": "w"}
_AXIS_LIKE = re.compile(r"[xyzw0-4]$|(^| )([xyz]|roll|pitch|yaw)( |$)")


def plain_name(name: str) -> str:
    """Without any unit in brackets."""
    return re.sub(r"\s*[(\[{<][^()\[\]]*[)\]}>]", "", name).strip() if any(s.sure for s in splits(name)[1:]) else name


def words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", plain_name(name))
    return column_key(spaced).replace("_", " ")


def role(name: str) -> int:
    """For finding a header among names that we have never seen."""
    text = words(name)
    if len(name) > 80 or not text[:1].isalpha():
        return 0
    if text.replace(" ", "_") in sum(TIME_NAMES, ()) or (TIME_WORDS.search(text) and not re.search(r"\b[xyz]\b", text)):
        return KEY
    return VALUE if _AXIS_LIKE.search(text) or text.replace(" ", "_") in VALUE_KEYS else 0


def kind_named(text: str) -> str | None:
    return next((kind for kind, pattern in _KIND_WORDS if re.search(pattern, text)), None)


@dataclass(frozen=True)
class Group:
    places: tuple[int, ...]
    stem: str
    """The words that their names share."""


def groups_of(names: dict[int, str]) -> Iterator[Group]:
    """Columns whose names differ only in the mark of an axis. A longer numbered run is one group."""
    families: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for place, name in names.items():
        text = " ".join(_AXIS_WORDS.get(word, word) for word in words(name).split())
        for mark in re.finditer(r"[a-z]|\d+", text):
            # In `sun_px_y`, the x is part of the sensor's name.
            if mark[0] in "xyz" and text[mark.end() :] in (" x", " y", " z"):
                continue
            families[text[: mark.start()].strip(), text[mark.end() :].strip()].setdefault(mark[0], place)
    taken: set[int] = set()
    runs = [[str(i) for i in range(first, first + count)] for count in range(32, 4, -1) for first in (0, 1)]
    marks: Sequence[str]
    for marks in (*_MARKS[:5], *runs, *_MARKS[5:]):
        # Of two ways to group `gyro_1_2` and its like, the one by the last mark.
        for (before, after), found in sorted(families.items(), key=lambda item: len(item[0][1])):
            places = tuple(found.get(mark, -1) for mark in marks)
            if -1 not in places and taken.isdisjoint(places):
                taken.update(places)
                yield Group(places, f"{before} {after}".strip())
