"""The checks on two-line element sets, against the sgp4 library's own verification set."""

from importlib.resources import files

import pytest
from sgp4.io import fix_checksum

from ground import InputError
from ground.environment.tle import read_tle

FIRST = "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991"
SECOND = "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 25544", "2 25545", "different satellites, 25544 and 25545"),
        ("-4 0  999", "-4 4  999", "SGP4-XP"),
        ("  51.6439 ", " 51.6439  ", "the inclination must fill columns 9 to 16 of line 2"),
        (" 0007417  ", "  0007417 ", "of line 2, after a space"),
        ("  38792-4 ", " 38792-4  ", "the drag term must fill"),
        ("   19343.69339541  ", "  19343.69339541   ", "the epoch must fill"),
        (" 15.50103472", " 1.550103472", "the mean motion must fill"),
    ],
)
def test_a_set_that_sgp4_would_misread_is_refused(old, new, message):
    lines = tuple(fix_checksum(line.replace(old, new)) for line in (FIRST, SECOND))
    assert lines != (FIRST, SECOND)
    with pytest.raises(InputError, match=message):
        read_tle(lines)


def test_every_set_of_the_verification_file_is_accepted():
    lines = [
        fix_checksum(line) for line in (files("sgp4") / "SGP4-VER.TLE").read_text().splitlines() if line[0] in "12"
    ]
    sets = list(zip(lines[::2], lines[1::2], strict=True))
    assert len(sets) > 30
    assert [read_tle(pair).satnum for pair in sets] == [int(first[2:7]) for first, _ in sets]


def test_a_number_with_a_letter_is_accepted():
    assert read_tle(tuple(fix_checksum(line.replace("25544", "E8493")) for line in (FIRST, SECOND))).satnum == 148493
