"""The part of the layout that import-linter cannot hold."""

import pytest
from helpers import ROOT


@pytest.mark.parametrize("package", ["flightsw", "ground", "hil"])
def test_at_most_five_modules_lie_loose(package):
    assert 0 < len(list((ROOT / package).glob("*.py"))) <= 5
