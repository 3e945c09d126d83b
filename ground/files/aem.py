"""CCSDS attitude ephemeris messages (504.0-B): quaternions in, as keywords or XML, and out as keywords.

A message's quaternion from an outer frame A to the body B has the same four numbers as ours.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Final
from xml.etree import ElementTree

from ground.data.errors import InputError
from ground.files.converters import as_csv
from ground.files.text import Lines, Stream, decoded

_FRAMES: Final = {
    "inertial": r"EME2000|J2000|ICRF\d?|GCRF\d?",
    "earth-fixed": r"ITRF.*",
    "lvlh": r"LVLH(_ROTATING)?",
    "rtn": r"RTN|QSW|RSW(_ROTATING)?",
}
_TIME_SYSTEMS = ("UTC", "TAI", "GPS", "TT")

Row = tuple[dict[str, str], Sequence[str]]
"""Its segment's metadata; and its time, and then its numbers."""


def _keyword_rows(file: Stream) -> Iterator[Row]:
    meta: dict[str, str] = {}
    for _, line in Lines(file):
        key, equals, value = (part.strip() for part in line.partition("="))
        if key == "META_START":
            meta = {}
        elif key[:1].isdigit():
            yield meta, line.split()
        elif equals:
            meta[key] = value.upper()


def _xml_rows(file: Stream) -> Iterator[Row]:
    try:
        with file.open() as content:
            root = ElementTree.parse(content).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"{file} is not valid XML: {error}") from error

    def texts(parent: ElementTree.Element) -> dict[str, str]:
        return {item.tag.rpartition("}")[2]: (item.text or "").strip().upper() for item in parent.iter()}

    for segment in root.iterfind(".//{*}segment"):
        meta = texts(segment) | {"QUATERNION_TYPE": "LAST"}
        for state in map(texts, segment.iterfind(".//{*}attitudeState")):
            yield meta, [state.get(key, "?") for key in ("EPOCH", "Q1", "Q2", "Q3", "QC")]


def _convention(meta: dict[str, str], file: Stream) -> tuple[str, bool]:
    """The outer frame, and whether the quaternions go from the body to it."""
    if not meta.get("ATTITUDE_TYPE", "").startswith("QUATERNION"):
        raise InputError(f"{file} has ATTITUDE_TYPE = {meta.get('ATTITUDE_TYPE')}, and only quaternions are read")
    if meta.get("TIME_SYSTEM") not in _TIME_SYSTEMS:
        raise InputError(f"{file} has TIME_SYSTEM = {meta.get('TIME_SYSTEM')}: use {', '.join(_TIME_SYSTEMS)}")
    for side in "AB":
        for frame, spellings in _FRAMES.items():
            if re.fullmatch(spellings, meta.get(f"REF_FRAME_{side}", "")):
                return frame, (side == "B") != (meta.get("ATTITUDE_DIR") == "B2A")
    frames = f"{meta.get('REF_FRAME_A')} and {meta.get('REF_FRAME_B')}"
    raise InputError(f"{file} relates {frames}, of which one must be EME2000, ICRF, GCRF, ITRF, LVLH or RTN")


def as_table(file: Stream) -> tuple[bytes, str]:
    """As CSV with the columns t and qx to qw, in our sense; and the frame that they are relative to."""
    with file.open() as content:
        is_xml = decoded(content.read(512)).lstrip().startswith("<")
    rows, frames, last, inverse = [["t", "qx", "qy", "qz", "qw"]], set(), None, False
    for meta, (time, *numbers) in _xml_rows(file) if is_xml else _keyword_rows(file):
        if meta is not last:
            frame, inverse = _convention(last := meta, file)
            frames.add(frame)
        q = [*numbers[1:4], *numbers[:1]] if meta.get("QUATERNION_TYPE") == "FIRST" else numbers[:4]
        if inverse and q:
            q[-1] = q[-1][1:] if q[-1].startswith("-") else f"-{q[-1].lstrip('+')}"
        rows.append([f"{time.rstrip('Z')} {meta['TIME_SYSTEM']}", *q])
    if len(frames) != 1:
        raise InputError(f"{file} has {'segments in different frames' if frames else 'no attitudes'}")
    return as_csv(rows), frames.pop()


def message(name: str, created: str, segments: Sequence[Sequence[tuple[str, Sequence[float]]]]) -> Iterator[str]:
    """The lines of a version 2 message. Each segment has rows of a UTC time and one of our quaternions."""
    yield from ("CCSDS_AEM_VERS = 2.0", f"CREATION_DATE = {created}", "ORIGINATOR = flightsw")
    for rows in segments:
        meta = {
            "OBJECT_NAME": name,
            "OBJECT_ID": "UNKNOWN",
            "REF_FRAME_A": "GCRF",
            "REF_FRAME_B": "SC_BODY_1",
            "TIME_SYSTEM": "UTC",
            "START_TIME": rows[0][0],
            "STOP_TIME": rows[-1][0],
            "ATTITUDE_TYPE": "QUATERNION",
        }
        yield from ("", "META_START", *(f"{key} = {value}" for key, value in meta.items()), "META_STOP", "")
        yield from ("DATA_START", *(f"{time} {' '.join(f'{x:.15f}' for x in q)}" for time, q in rows), "DATA_STOP")
